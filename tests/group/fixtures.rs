//! A member's files as a release wrote them, which every later one must open.
//!
//! Each folder of `tests/group/fixtures` is the `group` directory of a group of one, after the commands
//! of `tests/fixtures/format-1/made-by.txt`. Never change one: add a folder when the format changes.

use std::fs;
use std::path::Path;

use crate::QUICK;
use crate::contents::{Contents, Detail};
use crate::support::Server;
use crate::support::group::{Group, Member};

#[test]
fn the_files_of_every_format_version_open_whole_at_a_new_address() {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let model = Server::start();
    let commands = fs::read_to_string(tests.join("fixtures/format-1/made-by.txt")).unwrap();
    model.client().run(&commands.replace("BGREWRITEAOF\n", "").replace("\nSAVE", ""));
    let expected = Contents::of(model.client(), Detail::IgnoringClocks);

    let fixtures: Vec<_> = tests.join("group/fixtures").read_dir().unwrap().collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures.into_iter().map(|entry| entry.unwrap().path()) {
        let mut group = Group { members: vec![Member::new(QUICK)] };
        group[0].restore_files(&fixture);
        group.start_all();
        let loaded = Contents::of(group[group.settle()].client(), Detail::IgnoringClocks);
        expected.assert_same(&loaded, &fixture.display().to_string());
        assert_eq!(group.client().run("SELECT 5\nGET other"), "$3 0.5");
    }
}
