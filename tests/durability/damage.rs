//! AOFs that are truncated or damaged at every byte.

use crate::support::disk::Disk;
use crate::{count_whole, rewrite, transaction};

const BASE_FILE: &str = "appendonlydir/appendonly.aof.2.base.rdb";
const INCR_FILE: &str = "appendonlydir/appendonly.aof.2.incr.aof";

/// Writes an AOF with one transaction in its base file and three in its incremental file, the last
/// two in one write. Returns the disk and the incremental file.
fn write_aof() -> (Disk, Vec<u8>) {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    let mut client = server.client();
    client.run(&transaction(1, ""));
    rewrite(&mut client);
    client.run(&transaction(2, ""));
    client.run(&[3, 4].map(|number| transaction(number, "")).join("\n"));
    server.stop();
    let aof = disk.contents(INCR_FILE);
    assert_eq!(aof.iter().filter(|byte| **byte == b'#').count(), 2);
    (disk, aof)
}

/// The AOF as Redis would have written it.
fn without_checksums(aof: &[u8]) -> Vec<u8> {
    let lines = aof.split_inclusive(|byte| *byte == b'\n');
    lines.filter(|line| line[0] != b'#').flatten().copied().collect()
}

#[test]
fn an_aof_truncated_at_any_byte_keeps_its_whole_transactions_and_accepts_more() {
    let (disk, aof) = write_aof();
    for (aof, zeros) in [(without_checksums(&aof), 0), (aof.clone(), 0), (aof, 700)] {
        for len in 0..=aof.len() {
            let whole = 1 + aof[..len].windows(6).filter(|bytes| bytes == b"EXEC\r\n").count();
            let cut = disk.with_contents(INCR_FILE, [&aof[..len], &vec![0; zeros]].concat());
            let server = cut.serve(&[]);
            assert_eq!(count_whole(&mut server.client()), whole, "cut at {len}");
            server.client().run(&transaction(whole + 1, ""));
            server.stop();
            let again = cut.serve(&[("aof-load-truncated", "no")]);
            assert_eq!(count_whole(&mut again.client()), whole + 1, "cut at {len}");
        }
    }
}

#[test]
fn what_is_cut_off_is_kept_beside_the_aof() {
    let (disk, aof) = write_aof();
    let cut = disk.with_contents(INCR_FILE, aof[..aof.len() - 3].into());
    cut.serve(&[]).stop();
    let tail = cut.contents(&format!("{INCR_FILE}.1.torn"));
    assert!(tail.starts_with(b"*1\r\n$5\r\nMULTI\r\n") && aof[..aof.len() - 3].ends_with(&tail));
    assert_eq!(cut.contents(INCR_FILE).len() + tail.len(), aof.len() - 3);
}

#[test]
fn without_aof_load_truncated_the_error_names_the_file_the_offset_and_the_repair() {
    let (disk, aof) = write_aof();
    let torn = [&aof[..], b"*1\r\n$5\r\nMUL"].concat();
    let cut = disk.with_contents(INCR_FILE, torn.clone());
    let error = cut.try_serve(&[("aof-load-truncated", "no")]).err().unwrap().to_string();
    assert!(
        error.starts_with(&format!("cannot load /data/{INCR_FILE}, offset {}:", aof.len())),
        "{error}"
    );
    assert!(error.ends_with("tuttidb-check-aof --fix /data/appendonlydir/appendonly.aof.manifest"));
    assert_eq!(cut.contents(INCR_FILE), torn);
}

#[test]
fn any_flipped_byte_prevents_startup() {
    let (disk, _) = write_aof();
    for name in [BASE_FILE, INCR_FILE] {
        for (index, mask) in
            (0..disk.contents(name).len()).flat_map(|index| [(index, 0x01), (index, 0xff)])
        {
            let mut bytes = disk.contents(name);
            bytes[index] ^= mask;
            let error =
                disk.with_contents(name, bytes).try_serve(&[]).err().map(|error| error.to_string());
            assert!(
                error.is_some_and(|error| error.contains(name)),
                "{name}: byte {index} ^ {mask}"
            );
        }
    }
}

#[test]
fn a_base_or_a_manifest_that_is_cut_short_is_refused() {
    let (disk, _) = write_aof();
    for name in [BASE_FILE, "appendonlydir/appendonly.aof.manifest"] {
        let bytes = disk.contents(name);
        // A manifest that ends with a whole line is a valid one.
        for len in
            (0..bytes.len()).filter(|len| name == BASE_FILE || !bytes[..*len].ends_with(b"\n"))
        {
            assert!(
                disk.with_contents(name, bytes[..len].into()).try_serve(&[]).is_err(),
                "{name} at {len}"
            );
        }
    }
}

#[test]
fn a_record_that_cannot_be_applied_is_refused_by_name() {
    let (disk, aof) = write_aof();
    for (record, named) in [
        (&["ARSET", "a", "0", "x"][..], "'ARSET a': the key is an array"),
        (&["SELECT", "99"], "'SELECT 99'"),
        (&["INCR", "numbers"], "'INCR numbers': WRONGTYPE"),
        (&["CONFIG", "SET", "dir", "/"], "'CONFIG SET'"),
    ] {
        let mut aof = aof.clone();
        tuttidb_proto::write_request(&mut aof, &["SELECT", "0"]);
        tuttidb_proto::write_request(&mut aof, record);
        let error = disk.with_contents(INCR_FILE, aof).try_serve(&[]).err().unwrap().to_string();
        assert!(error.contains(named), "{error}");
    }
}
