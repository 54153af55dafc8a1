//! Each reply must be that of Redis 7.2.

use tuttidb_engine::command_table;
use tuttidb_engine::spec::Flags;

use crate::compare::{show, sort};
use crate::generator::{
    Dialect, Generator, Words, data_commands, is_extension, transaction, words,
};
use crate::pair::ServerPair;
use crate::sample::all_keys;
use crate::scaled;
use crate::support::Reply;

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn commands_transactions_and_scripts_get_the_replies_of_redis() {
    let (mut pair, mut random) = (ServerPair::start(), Generator::new(Dialect::Repeatable));
    let keys: Vec<String> = all_keys().collect();
    while pair.compared < scaled(8000) {
        for _ in 0..150 {
            let connection = random.rng.usize(..);
            match random.rng.usize(..100) {
                0..8 => pair.check_line(connection, &format!("WATCH {}", random.pick(&keys))),
                8 => pair.check_line(connection, &random.word("UNWATCH EXEC DISCARD")),
                9 => {
                    let inner = words(random.pick(&["MULTI", "WATCH k", "UNWATCH", "nothing"]));
                    let mut commands = transaction(&[random.command(), inner]);
                    commands[3] = words(&random.word("EXEC DISCARD"));
                    pair.check(connection, &commands);
                }
                _ => pair.check(connection, &random.step()),
            }
            if pair.has_diverged {
                break;
            }
        }
        pair.end_round();
    }
    pair.finish();
}

fn rule(random: &mut Generator, is_nested: bool) -> String {
    match random.rng.usize(..20) {
        0..3 => format!("{}{}", random.word("+ + -"), random.any_row().name),
        3..9 => {
            let categories = "all all read write keyspace string list set hash sortedset stream \
                              fast slow blocking dangerous scripting pubsub geo bitmap";
            format!("{}@{}", random.word("+ + -"), random.word(categories))
        }
        9..14 => random.word("~ ~ %R~ %W~ %RW~") + &random.word("* *:0 *:1 s* list:? [gh]*"),
        14 => random.word("&* &channel0 &c*1 allchannels resetchannels"),
        15 => random.word("allkeys resetkeys allcommands nocommands +select|0 +xinfo -object"),
        16 if random.one_in(3) => random.word("+nothing +@nothing %X~k ~ ( -get|k +get| #0 x"),
        16 => random.word("clearselectors >other +function|load -xgroup|create"),
        _ if is_nested => "+@all".into(),
        _ => {
            let rules: Vec<String> =
                (0..random.rng.usize(..4)).map(|_| rule(random, true)).collect();
            format!("({})", rules.join(" "))
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn acl_rules_are_read_and_applied_as_in_redis() {
    let (mut pair, mut random) = (ServerPair::start(), Generator::new(Dialect::Repeatable));
    for _ in 0..scaled(40) {
        pair.check_line(0, "ACL SETUSER user reset on >secret");
        let mut change = words("ACL SETUSER user");
        change.extend((0..random.rng.usize(1..9)).map(|_| rule(&mut random, false).into()));
        pair.check(0, &[change]);
        pair.check_line(1, "ACL GETUSER user");
        pair.has_diverged = false;
        pair.check_line(0, "ACL SETUSER user +multi +exec");
        pair.check_line(2, "AUTH user secret");
        for _ in 0..20 {
            // Use only well-formed commands: a malformed one has no defined keys, and fails
            // whatever the ACL says.
            let row = random.any_row();
            let command = random.command_of(row);
            let dry_run: Words = [words("ACL DRYRUN user"), command.clone()].concat();
            let [ours, theirs] = pair.ask(0, std::slice::from_ref(&dry_run)).map(|r| show(&r[0]));
            pair.compare(&dry_run, [&ours, &theirs]);
            let is_queued = row.is(Flags::BLOCKING) || random.one_in(4);
            pair.check(2, &if is_queued { transaction(&[command]) } else { vec![command] });
        }
        pair.reset();
    }
    pair.finish();
}

/// The commands whose `no_multi` flag differs from Redis's on purpose.
const OWN_FLAGS: [&str; 6] = ["save", "client|reply", "monitor", "replconf", "sync", "psync"];

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn commands_are_described_as_in_redis() {
    let (mut pair, mut random) = (ServerPair::start(), Generator::new(Dialect::Repeatable));
    for row in command_table().all().iter().filter(|row| !is_extension(row)) {
        let request = words(&format!("COMMAND INFO {}", row.name));
        let [ours, theirs] = pair.ask(0, std::slice::from_ref(&request)).map(|mut replies| {
            let Reply::Array(found) = &mut replies[0] else { panic!("COMMAND INFO failed") };
            let Reply::Array(fields) = &mut found[0] else { return "unknown".into() };
            // Name, arity, flags, first key, last key, step and categories.
            fields.truncate(7);
            let Reply::Array(flags) = &mut fields[2] else { panic!("flags are an array") };
            flags.retain(|flag| match show(flag).as_str() {
                "+no_multi" => !OWN_FLAGS.contains(&row.name),
                flag => !matches!(flag, "+no_async_loading" | "+asking"),
            });
            if row.name == "migrate" {
                // The key argument of MIGRATE may be empty, so tuttidb reports no fixed key
                // position.
                fields.drain(3..6);
            }
            fields.iter_mut().for_each(|field| sort(field, 1));
            show(&found[0])
        });
        pair.compare(&request, [&ours, &theirs]);
    }
    for row in data_commands().filter(|row| !is_extension(row)) {
        for _ in 0..scaled(3) {
            let request = [words("COMMAND GETKEYSANDFLAGS"), random.command_of(row)].concat();
            let [ours, theirs] = pair.ask(0, std::slice::from_ref(&request)).map(|r| show(&r[0]));
            pair.compare(&request, [&ours, &theirs]);
        }
    }
    pair.finish();
}
