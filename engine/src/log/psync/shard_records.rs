//! Keeps a shard's `CLUSTER RECORD` commands out of its replication stream.
//!
//! A plain replica has no use for them. Redis and Valkey do not know the command, and would drop the
//! whole transaction that it is in.

use std::borrow::Cow;

use tuttidb_proto::RequestCodec;

const RECORD: &[u8; 29] = b"*3\r\n$7\r\nCLUSTER\r\n$6\r\nRECORD\r\n";
/// The start of a command that changes nothing. It is as long as [`RECORD`], so no offset moves.
const HARMLESS: &[u8; RECORD.len()] = b"*3\r\n$6\r\nEXISTS\r\n$7\r\ntuttidb\r\n";

/// Returns `effects` with a harmless command in the place of each record.
pub fn mask(effects: &[u8]) -> Cow<'_, [u8]> {
    let (mut masked, mut codec, mut at) =
        (Cow::Borrowed(effects), RequestCodec::new(usize::MAX), 0);
    while let Ok(Some((_, len))) = codec.parse(&effects[at..]) {
        if effects[at..].starts_with(RECORD) {
            masked.to_mut()[at..][..RECORD.len()].copy_from_slice(HARMLESS);
        }
        at += len;
    }
    masked
}

#[cfg(test)]
mod tests {
    use tuttidb_proto::write_request;

    use super::*;

    #[test]
    fn a_record_is_masked_and_a_value_that_looks_like_one_is_not() {
        let [mut effects, mut expected] = [Vec::new(), Vec::new()];
        for bytes in [&mut effects, &mut expected] {
            write_request(bytes, &[b"SET", &b"k"[..], RECORD]);
        }
        write_request(&mut effects, &["CLUSTER", "RECORD", "state"]);
        write_request(&mut expected, &["EXISTS", "tuttidb", "state"]);
        assert_eq!(mask(&effects), expected);
    }
}
