//! The RDB reader loads a snapshot or refuses it.

#![no_main]

use tuttidb_engine::COMMAND_SET;
use tuttidb_engine::recovery::load_snapshot;
use tuttidb_engine::settings::Settings;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // Add an RDB header if the input has none, and a trailer whose zero checksum turns the check
    // off.
    let has_header = data.starts_with(b"REDIS") || data.starts_with(b"VALKEY");
    let headers: &[&[u8]] = if has_header { &[b""] } else { &[b"REDIS0014", b"VALKEY080"] };
    for header in headers {
        let file = [header, data, b"\xff\0\0\0\0\0\0\0\0"].concat();
        let _ = load_snapshot(&file[..], Settings::default(), &COMMAND_SET, 1_000_000);
    }
});
