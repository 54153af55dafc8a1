//! A damaged DUMP payload or snapshot gives an error or a valid value, never a panic or a huge
//! allocation.

use peak_alloc::PeakAlloc;
use tempfile::TempDir;
use tuttidb_engine::COMMAND_SET;
use tuttidb_engine::recovery::load_snapshot;
use tuttidb_engine::settings::Settings;

use crate::compare::{format_commands, show};
use crate::generator::{Dialect, Generator, data_commands, pipeline, transaction};
use crate::sample::{self, all_keys};
use crate::scaled;
use crate::support::{Client, Process, Reply, Server};

static CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
/// The allocator counts for the whole program, and all its tests together need far less than this.
const HUGE: usize = 512 << 20;

#[global_allocator]
static ALLOCATOR: PeakAlloc = PeakAlloc;

fn damage(random: &mut Generator, intact: &[u8]) -> Vec<u8> {
    // RDB encodings of huge lengths, of a compressed string's header, and of extreme numbers.
    const EXTREMES: [&[u8]; 6] = [
        b"\x80\x7f\xff\xff\xff",
        b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
        b"\x81\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\xc3\x02\x80\x7f\xff\xff\xff",
        b"\xff\xff\xff\xff\xff\xff\xff\x7f",
        b"\0\0\0\0\0\0\0\x80",
    ];
    let mut bytes = intact.to_vec();
    for _ in 0..random.rng.usize(1..3) {
        let at = random.rng.usize(..bytes.len());
        match random.rng.usize(..8) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, random.rng.u8(..)),
            2 => drop(bytes.splice(at..=at, random.pick(&EXTREMES).to_vec())),
            3 => bytes[at..].iter_mut().zip(random.pick(&EXTREMES)).for_each(|(to, by)| *to = *by),
            4 => bytes[at] = random.rng.u8(..),
            _ => bytes[at] ^= 1 << random.rng.u8(..8),
        }
    }
    bytes
}

fn append_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(CRC.checksum(&bytes).to_le_bytes());
    bytes
}

/// Dumps the keys of `source`, damages the payloads, and restores them on another server.
fn restore_damaged(mut source: Client, fill: fn(&mut Client)) {
    let (server, mut random) = (Server::start(), Generator::new(Dialect::Own));
    let mut client = server.client();
    fill(&mut source);
    let dump = |key: String| match source.call(&["DUMP", &key]) {
        Reply::Bulk(payload) => Some((key, payload)),
        _ => None,
    };
    let payloads: Vec<(String, Vec<u8>)> = all_keys().filter_map(dump).collect();
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..scaled(1000) {
        let (key, intact) = random.pick(&payloads);
        let (records, end) = intact.split_at(intact.len() - 10);
        let payload = append_checksum([&damage(&mut random, records), &end[..2]].concat());
        let context = payload.escape_ascii();
        let mut restore = |payload: &[u8]| {
            show(&client.call(&[b"RESTORE", key.as_bytes(), b"0", payload, b"REPLACE"]))
        };
        let reply = restore(&payload);
        assert!(ALLOCATOR.peak_usage() < HUGE, "{context}");
        if reply != "+OK" {
            assert!(
                reply == "-ERR Bad data format" || reply.contains("not support"),
                "{reply}: {context}"
            );
            refused += 1;
            continue;
        }
        accepted += 1;

        let rows = data_commands().filter(|row| key.starts_with(row.family.name));
        let rows: Vec<_> = rows.collect();
        let mut command = || {
            let row = random.pick(&rows);
            random.command_of(row)
        };
        let commands = transaction(&[(); 6].map(|()| command()));
        let replies = show(pipeline(&mut client, &commands).last().unwrap());
        assert!(!replies.contains("internal error"), "{context}\n{}", format_commands(&commands));
        if let Reply::Bulk(again) = client.call(&["DUMP", &key]) {
            let reply = client.call(&[b"RESTORE", key.as_bytes(), b"0", &again, b"REPLACE"]);
            assert_eq!(show(&reply), "+OK", "{context}\n{}", format_commands(&commands));
        }
    }
    // Each outcome must be common, or the damage is too mild or too severe to test the other.
    let tenth = scaled(1000) / 10;
    assert!(accepted > tenth && refused > tenth, "{accepted} accepted and {refused} refused");
}

/// Damages the snapshot of a server that keeps its files in `dir`.
fn load_damaged(mut source: Client, dir: &TempDir, fill: fn(&mut Client)) {
    let mut random = Generator::new(Dialect::Own);
    fill(&mut source);
    let large: Vec<String> = all_keys().filter(|key| key.ends_with('1')).collect();
    assert_eq!(source.run(&format!("DEL {}\nSAVE", large.join(" "))), "+OK");
    let intact = std::fs::read(dir.path().join("dump.rdb")).unwrap();
    let loads = |file: &[u8]| load_snapshot(file, Settings::default(), &COMMAND_SET, 0).is_ok();
    assert!(loads(&intact));
    let mut accepted = 0;
    for _ in 0..scaled(250) {
        let (records, checksum) = intact.split_at(intact.len() - 8);
        let damaged = damage(&mut random, records);
        // Versions before 5 have no checksum, and a zero in its place means the same.
        if damaged.len() == records.len() && damaged[..9] == records[..9] && damaged != records {
            assert!(!loads(&[&damaged, checksum].concat()), "{}", damaged.escape_ascii());
        }
        accepted += usize::from(loads(&append_checksum(damaged)));
        assert!(ALLOCATOR.peak_usage() < HUGE);
    }
    assert!(accepted > 0, "the checksum was not recomputed");
}

#[test]
fn a_damaged_payload_is_refused_or_gives_a_valid_value() {
    let source = Server::start();
    restore_damaged(source.client(), sample::fill);
    restore_damaged(source.client(), sample::fill_newer);
}

#[test]
fn a_damaged_snapshot_is_refused_or_loads() {
    let source = Server::with(&[("save", "3600 1")]);
    load_damaged(source.client(), &source.dir, sample::fill);
    load_damaged(source.client(), &source.dir, sample::fill_newer);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn damage_to_the_packed_encodings_of_redis_is_refused_or_loads() {
    let peers: [(_, fn(&mut Client)); 4] = [
        ("REDIS_72", sample::fill),
        ("REDIS_86", sample::fill_newer),
        ("REDIS_8", sample::fill_newer),
        ("VALKEY_9", sample::fill_newer),
    ];
    for (peer, fill) in peers {
        let dir = TempDir::new().unwrap();
        let server = Process::peer(peer, dir.path(), &["--rdbcompression", "no"]);
        restore_damaged(server.client(), fill);
        load_damaged(server.client(), &dir, fill);
    }
}
