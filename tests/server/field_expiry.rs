//! Hash fields that expire: who hears of it, and what replicas, the AOF and snapshots get.

use crate::support::group::text;
use crate::support::{Client, Reply, Server, replica_of, wait_until};

const DEBUG: (&str, &str) = ("enable-debug-command", "yes");
/// The values of `hash-max-listpack-entries` that give each of a hash's two forms.
const FORMS: [&str; 2] = ["128", "0"];

/// A server whose hash `h` has the expired field `old`, which is not removed yet, and `kept`.
fn with_expired_field(form: &str) -> (Server, Client) {
    let server = Server::with(&[DEBUG, ("hash-max-listpack-entries", form)]);
    let mut client = server.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0\nHSET h old 5 kept 7\nHPEXPIRE h 10 FIELDS 1 old");
    server.advance(11);
    (server, client)
}

const READS: [(&str, &str); 11] = [
    ("HGET h old", "$-1"),
    ("HMGET h old kept", "*2 $-1 $1 7"),
    ("HEXISTS h old", ":0"),
    ("HSTRLEN h old", ":0"),
    ("HGETALL h", "*2 $4 kept $1 7"),
    ("HKEYS h", "*1 $4 kept"),
    ("HVALS h", "*1 $1 7"),
    ("HSCAN h 0", "*2 $1 0 *2 $4 kept $1 7"),
    ("HRANDFIELD h -3", "*3 $4 kept $4 kept $4 kept"),
    ("HPTTL h FIELDS 2 old kept", "*2 :-2 :-1"),
    ("SORT_RO names BY nosort GET *->old GET *->kept", "*2 $-1 $1 7"),
];

#[test]
fn no_command_reads_an_expired_field() {
    let writes = [
        ("HINCRBY h old 1\nHMGET h old", "*1 $1 1"),
        ("HINCRBYFLOAT h old 1\nHTTL h FIELDS 1 old", "*1 :-1"),
        ("HSETNX h old 1", ":1"),
        ("HEXPIRE h 100 FIELDS 1 old", "*1 :-2"),
        ("HPERSIST h FIELDS 1 old", "*1 :-2"),
        ("HGETEX h PERSIST FIELDS 1 old", "*1 $-1"),
        ("HGETDEL h FIELDS 1 old", "*1 $-1"),
        ("HSETEX h FXX FIELDS 1 old 1", ":0"),
        ("HSETEX h KEEPTTL FIELDS 1 old 1\nHGET h old", "$1 1"),
    ];
    for form in FORMS {
        let (server, mut client) = with_expired_field(form);
        client.run("RPUSH names h\nRENAME h model");
        let replica = replica_of(&server, &[]);
        for (command, reply) in READS.into_iter().chain(writes) {
            assert_eq!(client.run(&format!("COPY model h REPLACE\n{command}")), reply, "{command}");
            assert_eq!(client.run("SET marker 1\nWAIT 1 0"), ":1");
            let [held, copied] = [&server, &replica].map(|it| it.client().run("HLEN h"));
            assert_eq!(held, copied, "after {command}");
        }
    }
}

#[test]
fn a_replica_hides_an_expired_field_until_its_primary_removes_it() {
    for form in FORMS {
        let (primary, mut client) = with_expired_field(form);
        client.run("RPUSH names h");
        let replica = replica_of(&primary, &[("hash-max-listpack-entries", form)]);
        replica.advance(60_000);
        let mut reader = replica.client();
        for (command, reply) in READS {
            assert_eq!(reader.run(command), reply, "{command}");
        }
        assert_eq!(reader.int("HLEN h"), 2);
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        primary.advance_until("the replica gets the HDEL", || reader.int("HLEN h") == 1);
    }
}

#[test]
fn a_replica_picks_and_lists_the_few_live_fields_and_keys_among_many_hidden_ones() {
    const HIDDEN: usize = 3000;
    let primary = Server::with(&[DEBUG]);
    let mut client = primary.client();
    let fields: String = (0..HIDDEN).map(|n| format!(" f{n} v")).collect();
    client.run(&format!("DEBUG SET-ACTIVE-EXPIRE 0\nHSETEX h PX 500 FIELDS {HIDDEN}{fields}"));
    client.run(&format!("HSETEX gone PX 500 FIELDS {HIDDEN}{fields}"));
    client.run("HPERSIST h FIELDS 1 f700\nHEXPIRE h 9000 FIELDS 2 f1500 f2999\nSELECT 1");
    client.run(&(0..HIDDEN).map(|n| format!("SET k{n} v PX 500\n")).collect::<String>());
    client.run("EXPIRE k1234 9000");
    let replica = replica_of(&primary, &[]);
    replica.advance(60_000);
    let mut reader = replica.client();

    let mut names = |command: &str| {
        reader.send(command);
        let Reply::Array(names) = reader.read() else { panic!("{command} gives an array") };
        let mut names: Vec<String> = names.iter().map(text).collect();
        names.sort();
        names
    };
    let live = ["f1500", "f2999", "f700"];
    for command in ["HKEYS h", "HRANDFIELD h 3", "HRANDFIELD h 5000"] {
        assert_eq!(names(command), live, "{command}");
    }
    let mut repeated = names("HRANDFIELD h -200");
    assert_eq!(repeated.len(), 200);
    repeated.dedup();
    assert_eq!(repeated, live);
    let two = names("HRANDFIELD h 2");
    assert!(two[0] != two[1] && two.iter().all(|name| live.contains(&&**name)));
    assert!(names("HRANDFIELD gone -2").is_empty() && names("HGETALL gone").is_empty());
    assert_eq!(reader.run("HRANDFIELD gone"), "$-1");
    assert_eq!(reader.run("SELECT 1\nRANDOMKEY"), "$5 k1234");
    assert_eq!(reader.run("KEYS *"), "*1 $5 k1234");
    assert_eq!(reader.int("DBSIZE"), HIDDEN as i64);
}

#[test]
fn fields_expire_unread_in_every_database() {
    let server = Server::start();
    let mut client = server.client();
    let fields: String = (0..3000).map(|n| format!(" f{n} v")).collect();
    client.run(&format!("HSETEX large PX 500 FIELDS 3000{fields}\nHSET large kept 1"));
    client.run("SELECT 3\nHSETEX small PX 500 FIELDS 1 a 1\nHSETEX later EX 9000 FIELDS 1 a 1");
    assert_eq!(client.info("db3"), "keys=2,expires=0,avg_ttl=0,subexpiry=2");
    server.advance_until("all expire", || client.info("expired_subkeys") == "3001");
    assert_eq!(client.run("KEYS *"), "*1 $5 later");
    assert_eq!(client.run("SELECT 0\nHLEN large"), ":1");
    assert_eq!(client.info("db0"), "keys=1,expires=0,avg_ttl=0");
}

#[test]
fn subscribers_and_caches_hear_of_an_expired_field() {
    let server = Server::with(&[("notify-keyspace-events", "Khg")]);
    let [mut client, mut subscriber, mut cache] = [(); 3].map(|()| server.client());
    subscriber.run("SUBSCRIBE __keyspace@0__:h");
    client.run("HSETEX h PX 900 FIELDS 1 a 1\nHPERSIST h FIELDS 1 a\nHPEXPIRE h 10 FIELDS 1 a");
    cache.run("HELLO 3\nCLIENT TRACKING ON NOLOOP\nHGET h a");
    server.advance_until("the field expires", || cache.has_input());
    assert_eq!(cache.read_text(), ">2 $10 invalidate *1 $1 h");
    for event in ["hset", "hexpire", "hpersist", "hexpire", "hexpired", "del"] {
        assert_eq!(subscriber.read_text().rsplit(' ').next(), Some(event));
    }
}

#[test]
fn a_watch_notices_a_field_that_expires_before_it_is_removed() {
    for form in FORMS {
        let (server, mut client) = with_expired_field(form);
        client.run("HPEXPIRE h 100 FIELDS 1 kept");
        assert_eq!(client.run("WATCH h\nMULTI\nEXEC"), "*0");
        client.run("WATCH h");
        server.advance(101);
        assert_eq!(client.run("MULTI\nEXEC"), "*-1");
        assert_eq!(client.run("WATCH h\nHLEN h"), ":2");
        server.client().run("HGET h old");
        assert_eq!(client.run("MULTI\nEXEC"), "*-1");
    }
}

#[test]
fn a_rollback_restores_a_field_that_it_found_expired_and_that_still_expires() {
    for form in FORMS {
        let (server, mut client) = with_expired_field(form);
        let reply = client.run("MULTI\nTX.ATOMIC\nHINCRBY h old 1\nDEL h\nINCRBY k x\nEXEC");
        assert!(reply.starts_with("-EXECABORT"), "{reply}");
        assert_eq!(client.run("HLEN h"), ":2");
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        server.advance_until("the field is removed", || client.int("HLEN h") == 1);
    }
}

#[test]
fn the_aof_replays_a_write_to_a_field_that_has_expired_since() {
    let settings = [("appendonly", "yes")];
    let server = Server::with(&settings);
    // The server that restarts has the real time, which is after this one's.
    server.step_wall_clock(-60_000);
    let writes = "HSETEX h PX 100 FIELDS 2 a 1 b 1\nHINCRBY h a 1\nHINCRBYFLOAT h b 1";
    server.client().run(&format!("{writes}\nHPERSIST h FIELDS 1 a"));
    let server = Server::open(server.stop(), &settings).unwrap();
    assert_eq!(server.client().run("HGETALL h"), "*2 $1 a $1 2");
    wait_until("the other field is removed", || {
        server.advance(100);
        server.client().int("HLEN h") == 1
    });
}

#[test]
fn files_and_payloads_have_the_lowest_version_that_holds_the_data() {
    let server = Server::with(&[("save", "3600 1")]);
    let mut client = server.client();
    for (change, version) in [
        ("HSET k a 1", 10),
        ("HEXPIRE k 100 FIELDS 1 a", 12),
        ("HPERSIST k FIELDS 1 a", 10),
        ("DEL k\nXADD k IDMP producer id * f v", 13),
        (
            "XGROUP CREATE k g 0\nXADD k 9999999999999 f v\nXNACK k g FAIL IDS 1 9999999999999 FORCE",
            14,
        ),
    ] {
        assert_eq!(client.run(&format!("{change}\nSAVE")), "+OK");
        let file = std::fs::read(server.dir.path().join("dump.rdb")).unwrap();
        assert_eq!(file[..9], *format!("REDIS00{version}").as_bytes(), "{change}");
        let Reply::Bulk(payload) = client.call(&["DUMP", "k"]) else { panic!("no payload") };
        assert_eq!(payload[payload.len() - 10..][..2], [version, 0], "{change}");
    }
}
