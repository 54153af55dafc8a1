//! The decoder of messages between members, on damaged input. `fuzz/targets/member.rs` goes further.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tuttidb_group::decode_all;

/// An Append of leader 7 in term 2, after entry 4, with an entry of each kind.
#[rustfmt::skip]
const APPEND: &[u8] = &[
    1, 2, 7, 1, // the vote
    1, 1, 4, 0, 3, // the previous entry, no commit, and three entries
    2, 5, 0, // a blank
    2, 6, 1, 2, b'h', b'i', // effects
    2, 7, 2, 1, 1, 7, 1, 7, 3, b'a', b':', b'1', // a membership of one
];
const BODIES: &[&[u8]] = &[
    APPEND,
    &[0],                      // Ping
    &[2, 3, 7, 0, 1, 2, 7, 0], // Vote
    &[4, 2, 7, 1, 8, 1, 2, 7], // Transfer
    &[5, 3, 1, 2, 3],          // SnapshotPart
    &[6, 2, 7, 1],             // SnapshotEnd
    &[4, 3, 7, 0, 1, 1, 2, 7], // Ballot
    &[0, 1, 2, 3, 4],          // Nonce
];

fn record(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}

fn varint(number: u64) -> Vec<u8> {
    postcard::to_stdvec(&number).unwrap()
}

fn append_with(at: usize, number: u64) -> Vec<u8> {
    record(&[&APPEND[..at], &varint(number), &APPEND[at + 1..]].concat())
}

#[test]
fn a_message_is_read_only_if_it_is_whole() {
    for whole in BODIES.iter().map(|body| record(body)) {
        assert!(decode_all(&whole), "{whole:?}");
        assert!((0..whole.len()).all(|len| !decode_all(&whole[..len])), "{whole:?}");
        for bit in 0..8 * whole.len() {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(!decode_all(&flipped), "{flipped:?}");
        }
    }
}

#[test]
fn an_append_that_no_leader_could_send_is_refused() {
    assert!(decode_all(&append_with(1, 3)));
    for (what, at, number) in [
        ("a term that could overflow", 1, u64::MAX),
        ("entries of a later term than the leader's", 1, 1),
        ("a vote that is not won", 3, 0),
        ("a term that goes back", 5, 3),
        ("an index that could overflow", 6, u64::MAX),
        ("more entries than bytes", 8, u64::MAX),
        ("a gap between entries", 13, 9),
        ("a voter with no address", 23, 8),
        ("an address with no port", 28, b'x'.into()),
    ] {
        assert!(!decode_all(&append_with(at, number)), "{what}");
    }
}

#[test]
fn an_oversized_message_is_refused() {
    let part = |len: usize| record(&[vec![5], varint(len as u64), vec![0; len]].concat());
    assert!(decode_all(&part(1 << 20)) && !decode_all(&part(8 << 20)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_bytes_cause_a_panic(bytes in vec(prop_oneof![0..9_u8, any::<u8>()], 0..32)) {
        decode_all(&bytes);
        decode_all(&record(&bytes));
    }

    #[test]
    fn no_numbers_in_a_message_cause_a_panic(
        body in select(BODIES),
        edits in vec((any::<Index>(), prop_oneof![0..9_u64, select(&[1 << 62, u64::MAX][..])]), 1..4),
    ) {
        let mut fields: Vec<Vec<u8>> = body.iter().map(|byte| vec![*byte]).collect();
        edits.iter().for_each(|(at, number)| *at.get_mut(&mut fields) = varint(*number));
        decode_all(&record(&fields.concat()));
    }
}
