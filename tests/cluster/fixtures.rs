//! A shard's files as a release wrote them, which every later one must open.
//!
//! Each folder of `tests/cluster/fixtures` is the `group` directory of the second of two shards. Its
//! snapshot is from when it had just been added. Its log has the moves of its slots, with the key `foo`.
//! Never change one: add a folder when the format changes.

use std::path::Path;

use crate::support::group::Member;
use crate::{QUICK, assert_has};

#[test]
fn the_files_of_every_format_version_open_with_their_slots() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/fixtures");
    let fixtures: Vec<_> = fixtures.read_dir().unwrap().collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures.into_iter().map(|entry| entry.unwrap().path()) {
        let mut node = Member::new(&[QUICK, &["--cluster-enabled", "yes"]].concat());
        node.restore_files(&fixture);
        node.start();
        let mut client = node.client();
        assert_eq!(client.run("GET foo"), "$5 moved");
        assert_eq!(client.run("GET b"), "-MOVED 3300 127.0.0.1:7001");
        assert_has(&client.run("CLUSTER NODES"), "connected 8192-16383");
    }
}
