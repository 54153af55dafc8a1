//! The data that random tests start from: a small and a large value of every type.

use std::sync::LazyLock;

use crate::generator::{Words, pipeline, words};
use crate::support::{Client, Reply, Server};

/// Keys are named `family:n`. Number 0 starts small, 1 large, and 2 missing.
pub const FAMILIES: [&str; 9] =
    ["string", "hash", "list", "set", "sorted-set", "stream", "geo", "hyperloglog", "bitmap"];
pub const DATABASES: usize = 2;
/// A time in seconds that no test lives to see.
pub const FAR_FUTURE: i64 = 4_000_000_000;

/// Commands of Redis 8.8 that make a type that tuttidb lacks, and the name of that type.
pub const FOREIGN_TYPES: [(&str, &str); 2] =
    [("ARSET foreign 0 x", "an array"), ("VADD foreign VALUES 2 1 2 x", "a vector set")];

/// Each script runs the command that is in its ARGV.
pub const SCRIPTS: [&str; 4] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
    "redis.call('incr', 'string:0') return redis.call(unpack(ARGV))",
];

pub fn all_keys() -> impl Iterator<Item = String> {
    FAMILIES.iter().flat_map(|family| (0..3).map(move |n| format!("{family}:{n}")))
}

pub fn library(n: usize) -> String {
    format!(
        "#!lua name=library{n}\n\
         local function run(keys, args) return redis.call(unpack(args)) end\n\
         redis.register_function('write{n}', run)\n\
         redis.register_function{{function_name='read{n}', callback=run, flags={{'no-writes'}}}}"
    )
}

fn values(n: usize, len: usize) -> Vec<Words> {
    let fill = |start: &str, item: &dyn Fn(usize) -> String| {
        format!("{start}:{n} {}", (0..len).map(item).collect::<Vec<_>>().join(" "))
    };
    let mut lines = vec![
        format!("SET string:{n} {}", if n == 0 { "10".into() } else { "text".repeat(len) }),
        format!("SETBIT bitmap:{n} {} 1", len * 9),
        fill("HSET hash", &|i| format!("m{i} {i}{}", "0".repeat(i / 100 * 70))),
        fill("RPUSH list", &|i| format!("m{}{}", i % 50, "-".repeat(i / 50 * 120))),
        fill("SADD set", &|i| if n == 0 { i.to_string() } else { format!("m{i}") }),
        fill("ZADD sorted-set", &|i| format!("{} m{i}", i * n / 2)),
        // Lexicographic ranges are defined only among equal scores, so all of this set's scores are
        // equal.
        fill("ZADD words", &|i| format!("0 m{i}")),
        fill("GEOADD geo", &|i| format!("13.{i:03} 38.{:03} m{i}", i * 7)),
        fill("PFADD hyperloglog", &|i| format!("m{i}")),
    ];
    lines.extend((1..=len.min(110)).map(|i| format!("XADD stream:{n} {i}-0 m{} {i}", i / 9)));
    lines.extend([
        format!("XGROUP CREATE stream:{n} group0 0"),
        format!("XREADGROUP GROUP group0 consumer0 COUNT 3 STREAMS stream:{n} >"),
        format!("EXPIREAT {}:{n} {FAR_FUTURE}", FAMILIES[n]),
    ]);
    lines.iter().map(|line| words(line)).collect()
}

/// Replaces all that the server holds, and leaves database 0 selected.
pub fn fill(client: &mut Client) {
    let mut commands = ["FLUSHALL", "FUNCTION FLUSH", "SELECT 1"].map(words).to_vec();
    commands.extend(values(0, 3));
    commands.push(words("SELECT 0"));
    commands.extend([values(0, 5), values(1, 140)].concat());
    commands.push(vec![b"FUNCTION".into(), b"LOAD".into(), library(0).into()]);
    commands.extend(SCRIPTS.map(|script| vec![b"SCRIPT".into(), b"LOAD".into(), script.into()]));
    for reply in pipeline(client, &commands) {
        assert!(!matches!(reply, Reply::Error(_)), "{}", crate::compare::show(&reply));
    }
}

/// Gives some fields of each sample hash an expiry.
pub fn expire_fields(client: &mut Client) {
    let commands = [
        format!("HEXPIREAT hash:0 {FAR_FUTURE} FIELDS 2 m1 m3"),
        format!("HEXPIREAT hash:1 {FAR_FUTURE} FIELDS 3 m0 m2 m139"),
        format!("HPEXPIREAT hash:1 {FAR_FUTURE}123 FIELDS 2 m4 m70"),
    ];
    for reply in pipeline(client, &commands.map(|line| words(&line))) {
        assert!(matches!(&reply, Reply::Array(all) if all.iter().all(|it| *it == Reply::Int(1))));
    }
}

/// Changes nothing on a server before Redis 8.6.
pub fn add_idempotent_entries(client: &mut Client) {
    client.run(
        "XCFGSET stream:0 IDMP-DURATION 86400\n\
         XADD stream:0 IDMP a b * m0 1\n\
         XADD stream:0 IDMPAUTO b * m0 1",
    );
}

/// Changes nothing on a server before Redis 8.8.
pub fn release_an_entry(client: &mut Client) {
    client.run("XNACK stream:1 group0 FAIL IDS 1 2-0");
}

/// As `fill`, with all that came after RDB 11, as far as the server has it.
pub fn fill_newer(client: &mut Client) {
    fill(client);
    expire_fields(client);
    add_idempotent_entries(client);
    release_an_entry(client);
}

/// Arguments that only a server can make.
pub struct ServerMade {
    pub payloads: Vec<Vec<u8>>,
    pub libraries: Vec<u8>,
    pub digests: Vec<Vec<u8>>,
}

pub static SERVER_MADE: LazyLock<ServerMade> = LazyLock::new(|| {
    let server = Server::start();
    let mut client = server.client();
    fill(&mut client);
    let mut bulk = |words: &[&str]| match client.call(words) {
        Reply::Bulk(bytes) => Some(bytes),
        _ => None,
    };
    ServerMade {
        payloads: all_keys().filter_map(|key| bulk(&["DUMP", &key])).collect(),
        libraries: bulk(&["FUNCTION", "DUMP"]).unwrap(),
        digests: SCRIPTS.iter().map(|script| bulk(&["SCRIPT", "LOAD", script]).unwrap()).collect(),
    }
});
