//! A member reads or refuses whatever another sends it, and refuses a message that is damaged.

#![no_main]

use tuttidb_group::decode_all;

/// Puts the length and the checksum in front. Mutation alone would never get them right.
fn record(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    decode_all(data);
    let mut record = record(data);
    if decode_all(&record) {
        let last = record.len() - 1;
        assert!(!decode_all(&record[..last]));
        record[last] ^= 1;
        assert!(!decode_all(&record));
    }
});
