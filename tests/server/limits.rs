//! Memory limits, and clients that are slow or greedy.

use std::io::Write;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;

use crate::support::{Client, Process, Server, errors, wait_until};

fn fill(client: &mut Client, prefix: &str, count: usize, options: &str) {
    let value = "v".repeat(1000);
    let commands: String =
        (0..count).map(|index| format!("SET {prefix}{index} {value} {options}\n")).collect();
    client.run(&commands);
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.run(&format!("KEYS {prefix}*")).matches(prefix).count()
}

#[test]
fn each_policy_evicts_the_keys_that_it_should() {
    for scope in ["allkeys", "volatile"] {
        for order in ["lru", "lfu", "random", "ttl"]
            .into_iter()
            .filter(|order| *order != "ttl" || scope == "volatile")
        {
            let policy = format!("{scope}-{order}");
            let server = Server::with(&[("maxmemory-policy", &policy), ("appendonly", "yes")]);
            let mut client = server.client();
            fill(&mut client, "lasting", 100, "");
            fill(&mut client, "cold", 700, "EX 1000");
            server.advance(5000);
            fill(&mut client, "hot", 100, "EX 9000");
            fill(&mut client, "hot", 100, "EX 9000");
            client.run("CONFIG SET maxmemory 500kb");
            let [lasting, cold, hot] =
                ["lasting", "cold", "hot"].map(|prefix| count(&mut client, prefix));
            assert!(client.info("used_memory").parse::<usize>().unwrap() <= 500 << 10, "{policy}");
            // Fewer than 500 values of 1,000 bytes fit, and up to 200 of those are not cold.
            assert!((200..500).contains(&cold), "{policy} left {cold}");
            assert_eq!(
                (lasting == 100, hot >= 95),
                (scope == "volatile", order != "random"),
                "{policy}"
            );

            let after = Server::open(server.stop(), &[("appendonly", "yes")]).unwrap();
            assert_eq!(after.client().int("DBSIZE") as usize, lasting + cold + hot);
        }
    }
}

#[test]
fn with_nothing_to_evict_writes_are_refused_but_deletes_are_not() {
    for policy in ["noeviction", "volatile-lru"] {
        let server = Server::with(&[("maxmemory", "100kb"), ("maxmemory-policy", policy)]);
        let mut client = server.client();
        client.run("SETRANGE big 200000 x");
        assert_eq!(client.run("SET k 1"), errors::OOM);
        assert_eq!(client.run("DEL big\nSET k 1"), "+OK");
    }
}

#[cfg(feature = "lua")]
#[test]
fn functions_count_toward_maxmemory() {
    let server = Server::with(&[("maxmemory", "1mb")]);
    let (mut client, padding) = (server.client(), "-".repeat(100_000));
    let loaded = (0..30).take_while(|n| {
        let code =
            format!("#!lua name=l{n}\nredis.register_function('f{n}', function() end){padding}");
        client.send_words(&["FUNCTION", "LOAD", &code]);
        !client.read_text().starts_with("-OOM")
    });
    // 1 MB holds ten such libraries, or five if each is held twice. The one that
    // crosses the limit still loads.
    let loaded = loaded.count();
    assert!((5..=11).contains(&loaded), "{loaded} libraries were loaded");
    assert_eq!(client.run("FUNCTION FLUSH\nSET k 1"), "+OK");
}

#[test]
fn eviction_waits_for_the_end_of_exec_and_aborts_watchers() {
    let server = Server::with(&[("maxmemory", "100kb"), ("maxmemory-policy", "volatile-ttl")]);
    let (mut client, mut watcher) = (server.client(), server.client());
    watcher.run("SET k 1 EX 100\nWATCH k");
    assert_eq!(
        client.run("MULTI\nSETRANGE big 200000 x\nEXPIRE big 999\nGET k\nEXEC"),
        "*3 :200001 :1 $1 1"
    );
    assert_eq!(watcher.run("MULTI\nEXEC"), "*-1");
    assert!(watcher.run("TX.WHY").ends_with("$5 event $7 evicted"));
}

#[test]
fn a_watch_over_the_limit_is_refused_and_dooms_its_transaction() {
    let server = Server::with(&[("max-watched-keys", "2")]);
    let mut client = server.client();
    assert_eq!(
        client.run("WATCH a b a c"),
        "-ERR a connection may watch at most 2 keys (max-watched-keys)"
    );
    assert_eq!([client.run("MULTI\nEXEC"), client.run("WATCH a b\nMULTI\nEXEC")], ["*-1", "*0"]);
}

#[test]
fn connections_are_limited_in_number_and_in_idle_time() {
    let server = Server::with(&[("maxclients", "3"), ("timeout", "10")]);
    let [mut idle, mut subscriber, mut blocked] = [(); 3].map(|()| server.client());
    subscriber.run("SUBSCRIBE a");
    blocked.send("BLPOP l 0");
    idle.wait_for_info("blocked_clients", "1");
    assert_eq!(server.client().read_text(), "-ERR max number of clients reached");
    server.advance(11_000);
    assert!(idle.is_closed());
    assert_eq!(server.client().info("connected_clients"), "3");
}

#[test]
fn a_slow_subscriber_is_evicted_and_no_key_is() {
    for limit in ["2mb", "10%"] {
        let settings = [("maxmemory", "20mb"), ("maxmemory-policy", "allkeys-lru")];
        let server = Server::with(&[&settings[..], &[("maxmemory-clients", limit)]].concat());
        let [mut client, mut subscriber, mut bystander] = [(); 3].map(|()| server.client());
        (0..8).for_each(|batch| fill(&mut client, &format!("k{batch}:"), 1000, ""));
        subscriber.run("SUBSCRIBE news");
        let publish = format!("PUBLISH news {}", "m".repeat(100_000));
        wait_until("nobody listens", || client.int(&publish) == 0);
        assert_eq!(["evicted_clients", "evicted_keys"].map(|it| client.info(it)), ["1", "0"]);
        assert_eq!(bystander.int("DBSIZE"), 8000);
    }
}

#[test]
fn a_lower_maxmemory_clients_evicts_the_largest_client_that_is_not_exempt() {
    let server = Server::start();
    let [mut admin, mut exempt, mut large, mut small] = [(); 4].map(|()| server.client());
    exempt.run("CLIENT NO-EVICT ON");
    for (client, kilobytes) in [(&mut exempt, 3000), (&mut large, 900), (&mut small, 400)] {
        client.run(&format!("MULTI\nSET k {}\nPING", "v".repeat(kilobytes * 1000)));
    }
    assert_eq!(admin.run("CONFIG SET maxmemory-clients 1mb"), "+OK");
    admin.wait_for_info("evicted_clients", "1");
    assert!(large.is_closed());
    assert_eq!([exempt.run("EXEC"), small.run("EXEC")], ["*2 +OK +PONG"; 2]);
}

#[test]
fn maxmemory_clients_takes_what_redis_does() {
    let server = Server::start();
    let mut client = server.client();
    for (value, shown) in [("10%", "$3 10%"), ("0%", "$1 0"), ("1kb", "$4 1024"), ("1", "$1 1")] {
        let reply = client
            .run(&format!("CONFIG SET maxmemory-clients {value}\nCONFIG GET maxmemory-clients"));
        assert_eq!(reply, format!("*2 $17 maxmemory-clients {shown}"));
    }
    for (value, cause) in
        [("101%", "less or equal to 100"), ("-5%", "percent value"), ("x", "percent value")]
    {
        assert!(client.run(&format!("CONFIG SET maxmemory-clients {value}")).ends_with(cause));
    }
    // The limit is never below 128 KB.
    assert_eq!(client.run(&format!("SET k {}", "v".repeat(60_000))), "+OK");
}

#[test]
fn a_reply_over_the_limit_ends_the_connection_but_not_the_transaction() {
    let server = Server::with(&[("client-output-buffer-limit", "normal 1mb 0 0")]);
    let mut client = server.client();
    client.run("SETRANGE big 400000 x");
    assert_eq!(client.try_run("MULTI\nGET big\nGET big\nGET big\nSET done 1\nEXEC"), None);
    assert_eq!(server.client().try_run("MGET big big big"), None);
    assert_eq!(server.client().int("GET done"), 1);
}

/// The process is limited to 700 MB of data. Each client here would make it use more, if the server
/// allowed that.
#[test]
fn a_server_with_capped_memory_outlasts_greedy_clients() {
    let (dir, (_, descriptors)) =
        (TempDir::new().unwrap(), getrlimit(Resource::RLIMIT_NOFILE).unwrap());
    setrlimit(Resource::RLIMIT_NOFILE, descriptors, descriptors).unwrap();
    let settings =
        ["--appendonly", "no", "--maxclients", "11000", "--client-query-buffer-limit", "64mb"];
    let server = Process::limited(dir.path(), "-d 700000", &settings);
    let (mut probe, megabyte) = (server.client(), "v".repeat(1 << 20));
    probe.call(&["SET", "big", &megabyte]);

    let connect = |_| {
        let mut client = server.client();
        client.run("PING");
        client
    };
    // The other tests need descriptors too.
    let crowd: Vec<Client> = (0..10_000.min(descriptors / 2)).map(connect).collect();
    let mut never_reads = server.client();
    never_reads.send(&"GET big\n".repeat(1500));
    let mut stallers: Vec<Client> = (0..50).map(connect).collect();
    stallers
        .iter_mut()
        .for_each(|it| it.stream.write_all(b"*2\r\n$3\r\nGET\r\n$500000000\r\nstart").unwrap());

    let (mut endless, mut request) = (server.client(), Vec::new());
    endless.run("MULTI");
    tuttidb_proto::write_request(&mut request, &["SET", "k", &megabyte]);
    assert!((0..1000).any(|_| endless.stream.write_all(&request).is_err()));

    let mut subscriber = server.client();
    subscriber.run("SUBSCRIBE news");
    assert!(
        (0..1000)
            .any(|_| probe.call(&["PUBLISH", "news", &megabyte]) == crate::support::Reply::Int(0))
    );

    probe.wait_for_info("connected_clients", &(crowd.len() + 52).to_string());
    assert_eq!(probe.run("MULTI\nINCR n\nEXEC"), "*1 :1");
}

#[test]
fn whatever_a_connection_makes_the_server_hold_counts_until_it_is_released() {
    let names = || (0..3000).map(|index| format!("{index:0500}"));
    let all = |command: &str| format!("{command} {}", names().collect::<Vec<_>>().join(" "));
    let server = Server::with(&[("maxmemory", "1mb")]);
    let mut client = server.client();
    let mut check = |what: &str, hold: &dyn Fn(&mut Client, &mut Client), release: &str| {
        let mut greedy = server.client();
        hold(&mut greedy, &mut client);
        wait_until(what, || client.run("SET k 1").starts_with("-OOM"));
        drop(greedy);
        client.run(release);
        wait_until(what, || client.run("SET k 1") == "+OK");
    };
    for command in ["WATCH", "SUBSCRIBE", "CLIENT TRACKING ON\nMGET"] {
        check(command, &|greedy, _| drop(greedy.run(&all(command))), "PING");
    }
    let blocks = |greedy: &mut Client, _: &mut Client| _ = greedy.send(&(all("BLPOP") + " 0"));
    check("a blocked command", &blocks, "PING");
    let prefixes = names().map(|name| format!(" PREFIX {name}")).collect::<String>();
    let tracks = |greedy: &mut Client, _: &mut Client| {
        assert_eq!(greedy.run(&format!("CLIENT TRACKING ON BCAST{prefixes}")), "+OK")
    };
    check("prefixes", &tracks, "PING");
    let stalled = [&b"*1\r\n$9000000\r\n"[..], &[b'v'; 2 << 20]].concat();
    check("half a request", &|greedy, _| greedy.stream.write_all(&stalled).unwrap(), "PING");
    let unread = |greedy: &mut Client, other: &mut Client| {
        greedy.run("SUBSCRIBE c");
        (0..20).for_each(|_| drop(other.call(&["PUBLISH", "c", &"v".repeat(1 << 20)])));
    };
    check("unread messages", &unread, "PING");
    let scripts = |greedy: &mut Client, _: &mut Client| {
        names().for_each(|name| drop(greedy.call(&["SCRIPT", "LOAD", &format!("--{name}")])));
    };
    check("scripts", &scripts, "SCRIPT FLUSH");
}

#[test]
fn others_are_served_in_the_middle_of_a_slow_pipeline() {
    let dir = TempDir::new().unwrap();
    let server = Process::tuttidb(dir.path(), &["--enable-debug-command", "yes"]);
    let (mut slow, mut other) = (server.client(), server.client());
    let pipeline = format!("INCR n\n{}INCR n\n", "DEBUG SLEEP .02\n".repeat(400));
    slow.stream.write_all(pipeline.as_bytes()).unwrap();
    wait_until("it has begun", || other.int("GET n") > 0);
    assert_eq!(other.int("GET n"), 1);
}
