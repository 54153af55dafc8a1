//! The format of a receipt, which is the string that TX.ONCE stores.
//!
//! | Bytes | Content |
//! |---|---|
//! | 1 | The version, 1 |
//! | 4 | The CRC-32 of all that follows, little-endian |
//! | 16 | The digest of the queued commands |
//! | The rest | The replies of the commands other than TX.ONCE, or nothing if they were too large |

use tuttidb_proto::{Protocol, Reply};
use tuttidb_store::db::receipts;

use crate::message::QueueDigest;

pub type ReceiptBytes = smallvec::SmallVec<[u8; 128]>;

pub struct Receipt<'a> {
    pub digest: &'a [u8; QueueDigest::LEN],
    replies: &'a [u8],
}

impl<'a> Receipt<'a> {
    /// `replies` are those before the reply of TX.ONCE, and those after it.
    #[inline]
    pub fn encode(bytes: &mut ReceiptBytes, digest: &[u8; QueueDigest::LEN], replies: [&[u8]; 2]) {
        for part in [&receipts::HEADER[..], digest, replies[0], replies[1]] {
            bytes.extend_from_slice(part);
        }
        receipts::seal(bytes);
    }

    /// Returns `None` for any other string, and for a receipt that has been changed.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (digest, replies) = receipts::unseal(bytes)?.split_first_chunk()?;
        Some(Self { digest, replies })
    }

    /// Splits the replies after the first `before`. Returns `None` unless there are exactly `count`,
    /// all valid in `protocol`: any client can write a receipt, and could put a connection out of step.
    pub fn split_replies(
        &self,
        before: usize,
        count: usize,
        protocol: Protocol,
    ) -> Option<[&'a [u8]; 2]> {
        let skip = |bytes: &'a [u8], replies: usize| {
            (0..replies).try_fold(bytes, |rest, _| {
                let (reply, len) = Reply::parse(rest).ok()??;
                can_replay(&reply, protocol).then(|| &rest[len..])
            })
        };
        let after = skip(self.replies, before)?;
        let before_len = self.replies.len() - after.len();
        skip(after, count - before)?.is_empty().then(|| [&self.replies[..before_len], after])
    }
}

/// A push is no reply to a command, and a client would wait on for one.
fn can_replay(reply: &Reply, protocol: Protocol) -> bool {
    let can = |item| can_replay(item, protocol);
    match reply {
        Reply::Status(_) | Reply::Error(_) | Reply::Int(_) | Reply::Bulk(_) => true,
        Reply::Null | Reply::NullArray => true,
        Reply::Array(items) => items.iter().all(can),
        _ if protocol == Protocol::Resp2 => false,
        Reply::Set(items) => items.iter().all(can),
        Reply::Map(pairs) => pairs.iter().all(|(key, value)| can(key) && can(value)),
        Reply::Push(_) => false,
        Reply::Double(_) | Reply::Bool(_) | Reply::BigNumber(_) | Reply::Verbatim(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const DIGEST: &[u8; 16] = b"0123456789abcdef";

    fn encode(replies: [&[u8]; 2]) -> ReceiptBytes {
        let mut bytes = ReceiptBytes::new();
        Receipt::encode(&mut bytes, DIGEST, replies);
        bytes
    }

    #[test]
    fn replies_are_given_back_only_in_their_exact_number() {
        let parts: [&[u8]; 2] = [b"*2\r\n:1\r\n$-1\r\n", b"-ERR no\r\n"];
        let bytes = encode(parts);
        let receipt = Receipt::decode(&bytes).unwrap();
        assert_eq!(
            (receipt.digest, receipt.split_replies(1, 2, Protocol::Resp2)),
            (DIGEST, Some(parts))
        );
        assert_eq!(
            [
                receipt.split_replies(1, 1, Protocol::Resp2),
                receipt.split_replies(1, 3, Protocol::Resp2)
            ],
            [None, None]
        );
    }

    #[test]
    fn a_push_is_never_replayed_nor_a_type_that_the_protocol_lacks() {
        let replays = |reply: &[u8]| {
            let bytes = encode([reply, b""]);
            let receipt = Receipt::decode(&bytes).unwrap();
            [Protocol::Resp2, Protocol::Resp3]
                .map(|protocol| receipt.split_replies(0, 1, protocol).is_some())
        };
        assert_eq!(replays(b"*1\r\n>1\r\n+a\r\n"), [false, false]);
        assert_eq!(replays(b"%1\r\n+a\r\n,1.5\r\n"), [false, true]);
    }

    #[test]
    fn a_receipt_that_is_cut_or_has_any_bit_changed_is_none() {
        let bytes = encode([b":1\r\n", b":2\r\n"]);
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.to_vec();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(
                Receipt::decode(&changed).is_none() && Receipt::decode(&bytes[..bit / 8]).is_none()
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn forged_replies_are_refused_or_well_formed(text in "([*$:%+-]-?[0-9]{0,2}\r\n){0,5}") {
            let bytes = encode([text.as_bytes(), b""]);
            if let Some([first, rest]) = Receipt::decode(&bytes).unwrap().split_replies(1, 2, Protocol::Resp2) {
                let reply = [b"*2\r\n", first, rest].concat();
                prop_assert_eq!(Reply::parse(&reply).unwrap().unwrap().1, reply.len());
            }
        }
    }
}
