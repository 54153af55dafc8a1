//! The commands and options that came after Redis 7.2 must get the replies of the server that has
//! them, and what that server logs for them must replay here.

use std::fs;

use tempfile::TempDir;
use tuttidb_engine::command_table;

use crate::contents::{Contents, Detail};
use crate::generator::{Dialect, Generator, Words, pipeline, row};
use crate::pair::ServerPair;
use crate::support::Process;
use crate::{sample, scaled};

const OF_REDIS: &str = "set delex digest msetex increx bitop zunion zunionstore zinter zinterstore hscan restore-asking";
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
    match row(words).map_or("", |row| row.name) {
        // Redis answers twice if the digest is malformed: with the old value, and with an error.
        "set" if has("GET") => {
            words.windows(2).any(|it| is(&it[0], "IFDEQ IFDNE") && it[1].len() != 16)
        }
        // Redis 7.2 takes an empty cursor, and so does tuttidb.
        "hscan" => words[2].is_empty(),
        // tuttidb checks the condition's name before the key.
        "delex" => words.len() == 4 && !is(&words[2], "IFEQ IFNE IFDEQ IFDNE"),
        // Valkey words some errors of the older forms differently from Redis 7.2, and stores
        // distances that differ in their last bits.
        "geosearch" | "geosearchstore" => !has("BYPOLYGON") || has("STOREDIST"),
        _ => false,
    }
}

fn compare_replies(peer: &str, names: &str, corrupts: bool) {
    let (mut pair, mut random) = (ServerPair::against(peer), Generator::new(Dialect::Own));
    while pair.compared < scaled(3000) {
        for connection in 0..40 {
            pair.check(connection, &[command(&mut random, names, corrupts)]);
            if pair.has_diverged {
                break;
            }
        }
        if !pair.has_diverged {
            pair.check_contents();
        }
        pair.reset();
    }
    pair.finish();
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_additions_of_redis_get_its_replies() {
    compare_replies("REDIS_8", OF_REDIS, true);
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
    for (peer, names) in [("REDIS_8", OF_REDIS), ("VALKEY_9", OF_VALKEY)] {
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
