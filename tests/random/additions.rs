//! The commands and options that came after Redis 7.2 must get the replies of the server that has
//! them, and what that server logs for them must replay here.

use std::fs;

use tempfile::TempDir;
use tuttidb_engine::command_table;
use tuttidb_engine::spec::Flags;

use crate::contents::{Contents, Detail};
use crate::generator::{Dialect, Generator, Words, pipeline, row, transaction};
use crate::pair::ServerPair;
use crate::support::Process;
use crate::{sample, scaled};

const OF_REDIS: &str = "set delex digest msetex increx bitop zunion zunionstore zinter zinterstore hscan restore-asking";
/// These two have the older commands of their types too, which must see what the new ones did.
const ON_HASHES: &str = "hexpire hpexpire hexpireat hpexpireat hpersist httl hpttl hexpiretime hpexpiretime hgetex hsetex hsetex hgetdel hset hsetnx hdel hincrby hincrbyfloat hgetall hlen copy rename";
const ON_STREAMS: &str = "xadd xadd xtrim xdelex xackdel xnack xcfgset xread xreadgroup xreadgroup xack xdel xpending xclaim xautoclaim xinfo|stream xrange";
const OF_VALKEY: &str = "delifeq msetex geosearch geosearchstore zscan";

/// A command of one of these names. With `corrupts`, some are malformed.
fn command(random: &mut Generator, names: &str, corrupts: bool) -> Words {
    loop {
        let row = command_table().find(random.word(names).as_bytes()).unwrap();
        let words = if corrupts { random.attempt_at(row) } else { random.command_of(row) };
        if !differs_on_purpose(&words) {
            return words;
        }
    }
}

fn differs_on_purpose(words: &Words) -> bool {
    let is = |word: &Vec<u8>, names: &str| {
        names.split(' ').any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let has = |names| words.iter().any(|word| is(word, names));
    let streams = words.splitn(2, |word| is(word, "STREAMS")).nth(1).unwrap_or_default();
    match row(words).map_or("", |row| row.name) {
        // Redis answers twice if the digest is malformed: with the old value, and with an error.
        "set" if has("GET") => {
            words.windows(2).any(|it| is(&it[0], "IFDEQ IFDNE") && it[1].len() != 16)
        }
        // Redis 7.2 takes an empty or negative cursor, and so does tuttidb.
        "hscan" => words[2].is_empty() || words[2].starts_with(b"-"),
        // Redis lets a time to live overflow into the past.
        "restore-asking" => words[2].len() > 18,
        // tuttidb checks the condition's name before the key.
        "delex" => words.len() == 4 && !is(&words[2], "IFEQ IFNE IFDEQ IFDNE"),
        // Valkey words some errors of the older forms differently from Redis 7.2, and stores
        // distances that differ in their last bits.
        "geosearch" | "geosearchstore" => !has("BYPOLYGON") || has("STOREDIST"),
        // Only Valkey has these.
        "hsetex" => has("NX XX"),
        "xadd" => has("*"),
        // These two errors keep the texts of Redis 7.2.
        "xread" => streams.len() % 2 == 1,
        // Redis also ignores CLAIM for each stream that follows one whose history is read.
        "xreadgroup" => {
            let reads_history = streams[streams.len() / 2..].iter().any(|id| id != b">");
            has("+") || has("CLAIM") && streams.len() > 2 && reads_history
        }
        _ => false,
    }
}

fn compare_replies(peer: &str, names: &str, corrupts: bool) {
    let (mut pair, mut random) = (ServerPair::against(peer), Generator::new(Dialect::Own));
    while pair.compared < scaled(3000) {
        for connection in 0..40 {
            let commands = [command(&mut random, names, corrupts)];
            let may_block = row(&commands[0]).is_some_and(|row| row.is(Flags::BLOCKING));
            pair.check(
                connection,
                &if may_block { transaction(&commands) } else { commands.into() },
            );
            if pair.has_diverged {
                break;
            }
        }
        pair.end_round();
    }
    pair.finish();
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_additions_of_redis_get_its_replies() {
    compare_replies("REDIS_8", OF_REDIS, true);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn field_expiry_gets_the_replies_of_redis() {
    compare_replies("REDIS_8", ON_HASHES, true);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_additions_to_streams_get_the_replies_of_redis() {
    compare_replies("REDIS_8", ON_STREAMS, true);
}

/// Malformed commands are left out, because MSETEX has the error texts of Redis.
#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_additions_of_valkey_get_its_replies() {
    compare_replies("VALKEY_9", OF_VALKEY, false);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn what_the_others_log_for_their_additions_replays() {
    let log = "appendonlydir/appendonly.aof.1.incr.aof";
    for (peer, names) in [
        ("REDIS_8", OF_REDIS),
        ("REDIS_8", ON_HASHES),
        ("VALKEY_9", OF_VALKEY),
        ("VALKEY_9", ON_HASHES),
    ] {
        let mut random = Generator::new(Dialect::Own);
        for _ in 0..scaled(5) {
            let [theirs, ours] = [(); 2].map(|()| TempDir::new().unwrap());
            let args = ["--save", "", "--appendonly", "yes", "--appendfsync", "no"];
            let writer = Process::peer(peer, theirs.path(), &args);
            sample::fill(&mut writer.client());
            let commands: Vec<Words> =
                (0..300).map(|_| command(&mut random, names, true)).collect();
            pipeline(&mut writer.client(), &commands);
            let expected = Contents::of(writer.client(), Detail::IgnoringClocks);

            // The base file is empty, so the commands alone make a log.
            fs::copy(theirs.path().join(log), ours.path().join("appendonly.aof")).unwrap();
            let reader = Process::tuttidb(ours.path(), &args);
            Contents::of(reader.client(), Detail::IgnoringClocks).assert_same(&expected, peer);
        }
    }
}
