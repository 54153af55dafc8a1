//! The request codec reads the same requests however the bytes are split.

#![no_main]

use tuttidb_proto::{RequestCodec, write_request};

type Words = Vec<Vec<u8>>;

/// The requests in `input` when it arrives `step` bytes at a time, and whether an error ended them.
fn read(input: &[u8], step: usize, is_guest: bool) -> (Vec<Words>, bool) {
    let (mut codec, mut requests) = (RequestCodec::new(1 << 20), Vec::new());
    let (mut start, mut end) = (0, 0);
    codec.is_guest = is_guest;
    loop {
        match codec.parse(&input[start..end]) {
            Ok(Some((request, len))) => {
                requests.push(request.iter().map(<[u8]>::to_vec).collect());
                start += len;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step),
            ended => return (requests, ended.is_err()),
        }
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [mode, input @ ..] = data else { return };
    let (step, is_guest) = (usize::from(mode % 16) + 1, *mode >= 128);
    let whole = read(input, input.len(), is_guest);
    assert_eq!(read(input, step, is_guest), whole);

    let mut written = Vec::new();
    whole.0.iter().for_each(|words| write_request(&mut written, words));
    assert_eq!(read(&written, written.len(), false), (whole.0, false));
});
