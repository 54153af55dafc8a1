//! What a move of slots does to their data and their clients.

use nix::sys::signal::Signal;
use tuttidb_engine::cluster::MapChange;

use crate::support::cluster::{start_cluster, tool};
use crate::support::group::Member;
use crate::support::{Client, wait_until};
use crate::{MOVES, QUICK, STAYS, assert_has, inspect, order, rebalance};
use crate::{order_move_that_does_not_fit, start_unbalanced, wait_for_map};

#[test]
fn a_receipt_and_an_expiry_move_with_their_slot() {
    let nodes = start_unbalanced(QUICK);
    let once = format!("MULTI\nTX.ONCE {MOVES}receipt 3600\nINCR {MOVES}n\nEXEC");
    assert_eq!(nodes[0].client().run(&once), "*2 +OK :1");
    let expiry = format!("PEXPIRETIME {MOVES}receipt");
    let before = nodes[0].client().int(&expiry);
    rebalance(&nodes[0]);
    assert_has(&nodes[0].client().run(&once), "-EXECABORT");
    assert_eq!(nodes[1].client().run(&once), "*2 +REPLAYED :1");
    assert_eq!(nodes[1].client().int(&expiry), before);
    assert_eq!(nodes[0].client().run("KEYS *"), "*0");
}

#[test]
fn a_slot_that_moves_aborts_its_watchers_and_redirects_its_clients() {
    let nodes = start_unbalanced(QUICK);
    let [mut watcher, mut bystander, mut queuer, mut blocked, mut listener] =
        [(); 5].map(|()| nodes[0].client());
    watcher.run(&format!("WATCH {MOVES}"));
    bystander.run(&format!("WATCH {STAYS}"));
    assert_eq!(queuer.run(&format!("MULTI\nINCR {MOVES}")), "+QUEUED");
    listener.run(&format!("SSUBSCRIBE {MOVES}"));
    blocked.send(&format!("BLPOP {MOVES} 0"));
    nodes[0].client().wait_for_info("blocked_clients", "1");
    rebalance(&nodes[0]);

    let (moved, write) =
        (format!("-MOVED 12182 {}", nodes[1].address), format!("MULTI\nINCR {STAYS}\nEXEC"));
    assert_eq!(watcher.run(&write), "*-1");
    assert_has(&watcher.run("TX.WHY"), "moved");
    assert_eq!(bystander.run(&write), "*1 :1");
    assert_eq!(queuer.run("EXEC"), moved);
    assert_eq!(blocked.read_text(), moved);
    assert_eq!(listener.read_text(), format!("*3 $12 sunsubscribe $5 {MOVES} :0"));
    assert_eq!(listener.run(&format!("GET {STAYS}")), "$1 1");
    assert_eq!(nodes[1].client().run("DBSIZE"), ":0");
}

/// Runs `work` on the source after it has copied the keys of `MOVES`, and before it hands them over.
fn during_a_move(nodes: &[Member], work: impl FnOnce(&mut Client)) {
    nodes[1].signal(Signal::SIGSTOP);
    order(&nodes[0], MapChange::Balance);
    wait_for_map(&nodes[0], "a move is listed", |map| !map.moves.is_empty());
    work(&mut nodes[0].client());
    nodes[1].signal(Signal::SIGCONT);
}

#[test]
fn keys_that_are_flushed_during_a_move_do_not_come_back() {
    let nodes = start_unbalanced(&[]);
    nodes[0].client().run(&format!("SET {MOVES}old 1"));
    during_a_move(&nodes, |source| drop(source.run(&format!("FLUSHALL\nSET {MOVES}new 1"))));
    rebalance(&nodes[0]);
    assert_eq!(nodes[1].client().run("KEYS *"), format!("*1 $8 {MOVES}new"));
}

#[test]
fn a_target_without_room_takes_no_slot_until_it_has_some() {
    let nodes = start_unbalanced(QUICK);
    nodes[0].client().run(&format!("SET {MOVES} 1"));
    nodes[1].client().run("CONFIG SET maxmemory 1");
    order(&nodes[0], MapChange::Balance);
    let trouble = || inspect(&nodes[0]).and_then(|it| it.last_error);
    wait_until("the move fails", || trouble().is_some_and(|it| it.contains("maxmemory")));
    assert_eq!(nodes[0].client().run(&format!("INCR {MOVES}")), ":2");
    nodes[1].client().run("CONFIG SET maxmemory 0");
    rebalance(&nodes[0]);
    assert_eq!(nodes[1].client().int(&format!("GET {MOVES}")), 2);
}

#[test]
fn slots_that_do_not_fit_are_never_sent_and_their_move_can_be_called_off() {
    let nodes = start_cluster(2, 0, &[QUICK, &["--enable-debug-command", "yes"]].concat());
    let (mut target, mut source) = (nodes[0].client(), nodes[1].client());
    // The first move would take only the first two of these slots, which would fit.
    for tag in ["{d}", MOVES, "{a}"] {
        assert_eq!(source.run(&format!("DEBUG POPULATE 300 {tag} 10000")), "+OK");
    }
    target.run("CONFIG SET maxmemory 8mb");
    let (any, leaving) = (nodes[0].address, nodes[1].address);
    let complaint = tool(&format!("remove {any} {leaving}")).unwrap_err();
    assert_has(&complaint, "there is no room on the shard of");
    assert_has(&complaint, "tuttidb-cluster cancel");
    assert_has(&nodes[1].status().problems()[0], "its maxmemory leaves");
    assert_has(&nodes[1].log(), "slots do not move: there is no room");
    assert_eq!(inspect(&nodes[1]).unwrap().sent_bytes, 0);
    assert_eq!(target.run(&format!("SET {STAYS} 1")), "+OK");

    tool(&format!("cancel {any}")).unwrap();
    nodes[1].wait_for("it has no problem", |status| status.problems().is_empty());
    target.run("CONFIG SET maxmemory 0");
    let status = tool(&format!("status {any}")).unwrap();
    assert!(status.contains("No slots are to move") && !status.contains("leaving"), "{status}");
    assert_eq!(source.int("DBSIZE"), 900);
    tool(&format!("remove {any} {leaving}")).unwrap();
    assert_eq!(target.int("DBSIZE"), 901);
}

#[test]
fn a_move_that_turns_out_too_large_stops_before_the_target_is_full() {
    let nodes = start_unbalanced(&["--enable-debug-command", "yes"]);
    let mut target = nodes[1].client();
    order_move_that_does_not_fit(&nodes[0], &nodes[1]);
    let has_failed = || {
        assert!(!target.run("MULTI\nPING").contains("OOM"));
        target.run("DISCARD");
        inspect(&nodes[0])
            .and_then(|it| it.last_error)
            .is_some_and(|it| it.contains("reached its maxmemory"))
    };
    wait_until("the move fails", has_failed);
}

#[test]
fn a_slot_with_many_keys_and_a_long_value_moves_whole() {
    let nodes = start_unbalanced(&["--enable-debug-command", "yes"]);
    let mut source = nodes[0].client();
    assert_eq!(source.run(&format!("DEBUG POPULATE 60000 {MOVES}")), "+OK");
    let mut rng = fastrand::Rng::with_seed(1);
    let long: String = (0..3_000_000).map(|_| rng.alphanumeric()).collect();
    source.call(&["SET", MOVES, &long]);
    rebalance(&nodes[0]);
    assert_eq!(nodes[1].client().int("CLUSTER COUNTKEYSINSLOT 12182"), 60_001);
    assert!(nodes[1].client().text(&format!("GET {MOVES}")) == Some(long));
    let used = |client: &mut Client| client.info("used_memory").parse::<usize>().unwrap();
    wait_until("the source has deleted its copy", || used(&mut source) < 2_000_000);
}

#[test]
#[cfg(feature = "lua")]
fn a_script_that_writes_a_key_it_has_not_declared_does_not_put_a_handover_off() {
    let nodes = start_unbalanced(QUICK);
    let script = format!("EVAL \"return redis.call('INCR', '{MOVES}')\" 0");
    let mut clients = [(); 4].map(|()| nodes[0].client());
    order(&nodes[0], MapChange::Balance);
    let (mut count, mut has_moved) = (0, false);
    while !has_moved {
        clients.iter_mut().for_each(|client| _ = client.send(&script));
        for reply in clients.iter_mut().map(Client::read_text) {
            has_moved |= reply.contains("non local key");
            count += i64::from(reply.starts_with(':'));
        }
        let trouble = inspect(&nodes[0]).unwrap().last_error;
        assert!(!trouble.is_some_and(|it| it.contains("although their writes are held")));
    }
    rebalance(&nodes[0]);
    assert_eq!(nodes[1].client().int(&format!("GET {MOVES}")), count);
}

#[cfg(feature = "lua")]
mod random {
    use tuttidb_engine::command_table;
    use tuttidb_engine::spec::Route;

    use super::*;
    use crate::contents::{Contents, Detail};
    use crate::generator::{Dialect, Generator, Words, inner_command, pipeline, row, words};
    use crate::sample::{self, SCRIPTS, all_keys};
    use crate::support::{Reply, Server};

    /// Puts the command's keys into the slot that moves.
    fn tagged(words: &Words) -> Words {
        let is_key = |word: &[u8]| {
            word.starts_with(b"words:") || all_keys().any(|key| key.as_bytes() == word)
        };
        let tag = |word: &Vec<u8>| {
            if is_key(word) { [MOVES.as_bytes(), word].concat() } else { word.clone() }
        };
        words.iter().map(tag).collect()
    }

    /// Whether a shard must treat it just as a standalone server does.
    fn stays_in_slot(words: &Words) -> bool {
        let inner = inner_command(words);
        let Some(row) = row(inner) else { return false };
        let route =
            command_table().route(row, &inner.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let has =
            |option: &str| inner.iter().any(|word| word.eq_ignore_ascii_case(option.as_bytes()));
        matches!(row.name, "multi" | "exec")
            || inner.len() == words.len()
                && route == Route::of_key(MOVES.as_bytes())
                && row.name != "move"
                && !["DB", "BY", "GET"].into_iter().any(|option| row.name != "get" && has(option))
    }

    fn moving_keys(client: Client) -> Contents {
        let mut all = Contents::of(client, Detail::IgnoringClocks);
        all.0.retain(|name, _| name.contains(MOVES) && name.ends_with("database 0"));
        all
    }

    #[test]
    fn values_of_every_type_arrive_with_the_random_writes_of_their_move() {
        let (nodes, model) = (start_unbalanced(crate::PATIENT), Server::start());
        let mut expected = model.client();
        sample::fill_newer(&mut expected);
        for key in all_keys().chain((0..2).map(|n| format!("words:{n}"))) {
            let Reply::Bulk(payload) = expected.call(&["DUMP", &key]) else { continue };
            let restore = [[words(&format!("RESTORE {MOVES}{key} 0")), vec![payload]].concat()];
            for client in [&mut model.client(), &mut nodes[0].client()] {
                assert_eq!(pipeline(client, &restore), [Reply::Status("OK".into())]);
            }
        }
        let mut random = Generator::new(Dialect::Repeatable).with_field_expiry(true);
        let steps = (0..1500).map(|_| random.step().iter().map(tagged).collect::<Vec<_>>());
        let mut commands: Vec<Words> =
            steps.filter(|step| step.iter().all(stays_in_slot)).flatten().collect();
        commands.push(words(&format!("EVAL \"{}\" 1 {MOVES} SET {MOVES} script", SCRIPTS[0])));
        assert!(commands.len() > 500);

        pipeline(&mut expected, &commands);
        during_a_move(&nodes, |source| drop(pipeline(source, &commands)));
        wait_until("the slots have moved", || {
            let source = inspect(&nodes[0]).unwrap();
            assert!(
                !source.last_error.is_some_and(|it| it.contains("flushed")),
                "a write was not passed on"
            );
            source.state.unwrap().map.misplaced() == 0
        });
        let expected = moving_keys(expected);
        assert!(expected.0.len() > 10);
        expected.assert_same(&moving_keys(nodes[1].client()), "after the move");
    }
}
