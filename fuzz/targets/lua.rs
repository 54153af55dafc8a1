//! What cjson, cmsgpack, struct and the string patterns do with a script's bytes.

#![no_main]

use tuttidb_engine::script_codecs::pattern::Matcher;
use tuttidb_engine::script_codecs::tree::{from_json, from_msgpack, to_json, to_msgpack};
use tuttidb_engine::script_codecs::{Budget, Data, Fault, json, packing};

const BUDGET: usize = 1 << 20;

/// Checks that whatever is encoded can be decoded again.
fn encode(data: &Data) {
    let options = json::Options::default();
    if let Ok(text) = to_json(data, &options, Budget(BUDGET)) {
        from_json(&text, &options, Budget(usize::MAX)).unwrap();
    }
    let mut packed = Vec::new();
    to_msgpack(data, &mut packed);
    let mut rest = &packed[..];
    assert!(from_msgpack(&mut rest, &mut Budget(usize::MAX)).is_err() || rest.is_empty());
}

fn search(pattern: &[u8], subject: &[u8]) {
    let mut steps = Budget(100_000);
    let found = Matcher::new(subject, pattern).find::<Fault>(0, false, &mut |n| steps.spend(n));
    if let Ok(Some(range)) = found {
        assert!(subject.get(range).is_some());
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [library, input @ ..] = data else { return };
    let (format, subject) = input.split_at(input.iter().position(|b| *b == b'\n').unwrap_or(0));
    match library % 4 {
        0 => from_json(input, &Default::default(), Budget(BUDGET)).iter().for_each(encode),
        1 => from_msgpack(&mut &input[..], &mut Budget(BUDGET)).iter().for_each(encode),
        2 => search(format, subject),
        _ => {
            let size = packing::size(format);
            if let Ok((_, end)) = packing::unpack(format, subject, 0, Budget(BUDGET)) {
                assert!(end <= subject.len());
                assert!(size.is_err() || size == Ok(end));
            }
        }
    }
});
