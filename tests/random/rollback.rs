//! A transaction that is rolled back leaves no trace, and an atomic one that commits looks like a
//! plain one.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use tuttidb_engine::spec::{Command, Flags};

use crate::compare::{difference, format_commands, normalize_all, show};
use crate::contents::{Contents, Detail};
use crate::generator::{
    Dialect, Generator, Words, data_commands, pipeline, row, transaction, words,
};
use crate::sample::{self, DATABASES, FAMILIES, all_keys};
use crate::scaled;
use crate::support::{Client, Reply, Server, wait_until};

fn start() -> Server {
    let server = Server::with(&[
        ("appendonly", "yes"),
        ("appendfsync", "no"),
        ("auto-aof-rewrite-percentage", "0"),
        ("notify-keyspace-events", "KEAn"),
        ("enable-debug-command", "yes"),
    ]);
    assert_eq!(server.client().run("DEBUG SET-ACTIVE-EXPIRE 0"), "+OK");
    server
}

fn aof_path(server: &Server) -> PathBuf {
    server.dir.path().join("appendonlydir/appendonly.aof.1.incr.aof")
}

fn aof(server: &Server) -> Vec<u8> {
    fs::read(aof_path(server)).unwrap()
}

/// If `reply` reports a rollback, the index of the command that failed.
fn failed_at(reply: &Reply) -> Option<usize> {
    let text = show(reply);
    let rest = text.strip_prefix("-EXECABORT Transaction rolled back: command ")?;
    Some(rest.split(' ').next()?.parse::<usize>().ok()? - 1)
}

/// Clients that would each notice a write in their own way.
struct Observers {
    watcher: Client,
    /// A subscriber to every channel, and a tracker of every key.
    listener: Client,
    blocked: Client,
    blocked_id: i64,
}

impl Observers {
    fn connect(server: &Server, blocking: &str) -> Self {
        let [mut watcher, mut listener, mut blocked] = [(); 3].map(|()| server.client());
        let blocked_id = blocked.int("CLIENT ID");
        blocked.send(blocking);
        wait_until("the client is blocked", || {
            watcher.run(&format!("CLIENT LIST ID {blocked_id}")).contains("flags=b")
        });
        let keys = all_keys().collect::<Vec<_>>().join(" ");
        (0..DATABASES).for_each(|db| _ = watcher.run(&format!("SELECT {db}\nWATCH {keys}")));
        listener.run("HELLO 3\nCLIENT TRACKING ON BCAST\nPSUBSCRIBE *");
        Self { watcher, listener, blocked, blocked_id }
    }

    fn assert_saw_nothing(mut self, context: &str) {
        assert_eq!(self.watcher.run("MULTI\nEXEC"), "*0", "a watch was touched by\n{context}");
        assert_eq!(self.listener.run("PING"), "+PONG", "a message came from\n{context}");
        let unblocked = self.watcher.int(&format!("CLIENT UNBLOCK {}", self.blocked_id));
        assert_eq!((unblocked, self.blocked.read()), (1, Reply::NullArray), "after\n{context}");
    }
}

/// A key to remove, and a command that then waits for it.
const WAITS: [(&str, &str); 3] = [
    ("list:2", "BLPOP list:2 0"),
    ("sorted-set:2", "BZPOPMIN sorted-set:2 0"),
    ("stream:2", "XREAD BLOCK 0 STREAMS stream:2 0"),
];

const FAILURES: [&str; 3] = [
    "TX.REQUIRE EQ yes ECHO no",
    "INCRBY string:0 x",
    "EVAL \"redis.call('del', 'hash:1') error('late')\" 0",
];

#[test]
fn a_failed_atomic_transaction_leaves_no_trace() {
    let (server, mut random) = (start(), Generator::new(Dialect::Own));
    let mut client = server.client();
    let writes = || data_commands().filter(|row| row.is(Flags::WRITE));
    let mut unseen: BTreeSet<&str> = writes().map(|row| row.name).collect();
    for round in 0.. {
        if round >= scaled(30) && unseen.is_empty() {
            break;
        }
        assert!(round < scaled(1500), "never seen to change anything: {unseen:?}");
        match round % 20 {
            0 => sample::fill(&mut client),
            10 => sample::fill_newer(&mut client),
            _ => {}
        }
        let (awaited, blocking) = random.pick(&WAITS);
        let expired = format!("{}:2", random.pick(&FAMILIES));
        client.run(&format!("SELECT 0\nDEL {awaited} {expired}"));
        let before = Contents::of(server.client(), Detail::Exact);
        if expired != awaited {
            client.run(&format!("SET {expired} expired PX 1"));
            server.advance(2);
        }
        let (observers, aof_before) = (Observers::connect(&server, blocking), aof(&server));

        // Many random commands fail. Dropping each that does lets the transactions grow long.
        let wanted: Vec<&Command> = writes().filter(|row| unseen.contains(row.name)).collect();
        let (mut commands, mut context) = (Vec::new(), String::new());
        for _ in 0..random.rng.usize(1..20) {
            let row = (!wanted.is_empty() && random.rng.bool()).then(|| random.pick(&wanted));
            commands
                .push(row.map(|row| random.command_of(row)).unwrap_or_else(|| random.queueable()));
            let end = [words(random.pick(&FAILURES)), words("TX.ATOMIC")];
            let attempt = transaction(&[&commands[..], &end].concat());
            context += &(format_commands(&attempt) + "\n");
            let reply = pipeline(&mut client, &attempt).pop().unwrap();
            commands.truncate(failed_at(&reply).unwrap_or_else(|| panic!("{context}{reply:?}")));
        }
        observers.assert_saw_nothing(&context);
        assert!(aof(&server) == aof_before, "the AOF was changed by\n{context}");
        assert!(client.run("CLIENT INFO").contains(" db=0 "), "{context}");
        before.assert_same(&Contents::of(server.client(), Detail::Exact), &context);

        // Now commit the same commands. If one grows the AOF, it is a real write, so its
        // rollback was tested.
        client.run(&format!("DEL {expired}"));
        let aof_len = || fs::metadata(aof_path(&server)).unwrap().len();
        for command in &commands {
            let len = aof_len();
            pipeline(&mut client, &transaction(std::slice::from_ref(command)));
            if aof_len() > len {
                unseen.remove(row(command).unwrap().name);
            }
        }
    }
}

#[test]
fn an_atomic_transaction_that_succeeds_is_like_a_plain_one() {
    let (servers, mut random) = ([start(), start()], Generator::new(Dialect::Repeatable));
    let [mut atomic, mut plain] = servers.each_ref().map(Server::client);
    servers[0].catch_up_with(&servers[1]);
    let mut committed = 0;
    for _ in 0..scaled(8) {
        [&mut atomic, &mut plain].into_iter().for_each(sample::fill);
        let starts = servers.each_ref().map(|server| aof(server).len());
        for _ in 0..150 {
            let mut commands: Vec<Words> =
                (0..random.rng.usize(1..5)).map(|_| random.queueable()).collect();
            commands.push(words("TX.ATOMIC"));
            let mut commands = transaction(&commands);
            let replies = pipeline(&mut atomic, &commands);
            if failed_at(replies.last().unwrap()).is_some() {
                continue;
            }
            // UNWATCH stands in for TX.ATOMIC, because it too answers OK and does nothing here.
            let marker = commands.len() - 2;
            commands[marker] = words("UNWATCH");
            let expected = pipeline(&mut plain, &commands);
            assert_eq!(normalize_all(&commands, &replies), normalize_all(&commands, &expected));
            committed += 1;
        }
        let [ours, theirs] =
            [0, 1].map(|n| aof(&servers[n])[starts[n]..].escape_ascii().to_string());
        assert!(ours == theirs, "the AOFs differ:{}", difference(&ours, &theirs));
        let [ours, theirs] = servers.each_ref().map(|s| Contents::of(s.client(), Detail::Exact));
        ours.assert_same(&theirs, "atomic against plain");
    }
    // Many random transactions fail. Unless a sixth of them commit, too little was compared.
    assert!(committed > scaled(8) * 150 / 6, "only {committed} transactions committed");
}
