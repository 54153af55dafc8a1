//! The layout of the crates: their modules import one way, and a feature stays in its folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A crate's modules, in the order of the table in its `lib.rs`. Those of one row may import each other.
fn listed_layers(name: &str) -> Vec<Vec<String>> {
    let lib = fs::read_to_string(root(name).join("lib.rs")).unwrap();
    let cells = lib.lines().filter_map(|line| line.strip_prefix("//! | `")?.split_once("` |"));
    cells.map(|(names, _)| names.split("`, `").map(String::from).collect()).collect()
}

fn root(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src")
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn without_comments(source: &str) -> String {
    source.lines().map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join(" ")
}

/// Asserts that only the files and folders of a crate that are `allowed` have any of `phrases` in their
/// code, and that some do. Both sides of a phrase must be the edges of words.
#[track_caller]
fn assert_only_in(name: &str, phrases: &[&str], allowed: &[&str]) {
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let has = |code: &str, phrase: &str| {
        code.match_indices(phrase).any(|(at, _)| {
            let continues_left = phrase.starts_with(is_in_word) && code[..at].ends_with(is_in_word);
            !continues_left && !code[at + phrase.len()..].starts_with(is_in_word)
        })
    };
    let (root, mut is_used) = (root(name), false);
    for file in files(&root) {
        let code = without_comments(&fs::read_to_string(&file).unwrap());
        let path = file.strip_prefix(&root).unwrap();
        if let Some(phrase) = phrases.iter().find(|phrase| has(&code, phrase)) {
            let is_allowed = allowed.iter().any(|place| path.starts_with(place));
            assert!(is_allowed, "{name}/src/{} must not have `{phrase}`", path.display());
            is_used = true;
        }
    }
    assert!(is_used, "{name} has none of {phrases:?}, so this check is out of date");
}

/// The first segment of each path that starts at the crate's root, in a module `depth` below it.
fn imports(source: &str, depth: usize) -> BTreeSet<String> {
    let code = without_comments(source);
    // Inline test modules are one level deeper, so only `crate::` reaches the root from them.
    let outside_tests = code.split("#[cfg(test)]").next().unwrap();
    let to_root = "super::".repeat(depth);
    let paths = code.split("crate::").skip(1).chain(outside_tests.split(&to_root).skip(1));
    paths.flat_map(first_segments).collect()
}

/// Reads `a::b` as `a`, and `{a::{b, c}, d}` as `a` and `d`.
fn first_segments(path: &str) -> Vec<String> {
    let word = |text: &str| {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let (mut segments, mut nesting) = (Vec::new(), 0);
    for (at, letter) in path.char_indices() {
        nesting += i32::from(letter == '{') - i32::from(letter == '}');
        match (nesting, letter) {
            (0, _) if at == 0 => return vec![word(path)],
            (0, _) => break,
            (1, '{' | ',') => segments.push(word(&path[at + 1..])),
            _ => {}
        }
    }
    segments.retain(|segment: &String| !segment.is_empty());
    segments
}

/// For each top-level module of a crate, the names at the crate's root that it uses.
fn graph(name: &str) -> BTreeMap<String, BTreeSet<String>> {
    let (root, mut graph) = (root(name), BTreeMap::<_, BTreeSet<_>>::new());
    for file in files(&root).into_iter().filter(|file| !file.ends_with("lib.rs")) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Vec<_> = path.iter().map(|part| part.to_str().unwrap()).collect();
        let depth = module.len() - usize::from(path.ends_with("mod"));
        let used = imports(&fs::read_to_string(&file).unwrap(), depth);
        graph.entry(module[0].into()).or_default().extend(used);
    }
    graph
}

/// Apart from the version numbers, a re-export of `lib.rs` is refused too, because it would hide
/// where an import leads.
#[track_caller]
fn assert_one_way(name: &str, layers: &[Vec<String>]) {
    let graph = graph(name);
    assert_eq!(
        BTreeSet::from_iter(layers.iter().flatten()),
        graph.keys().collect(),
        "list each module"
    );
    for (index, layer) in layers.iter().enumerate() {
        for module in layer {
            for used in &graph[module] {
                let is_allowed =
                    layers[..=index].concat().contains(used) || used.ends_with("VERSION");
                assert!(is_allowed, "{name}/src/{module} must not import crate::{used}");
            }
        }
    }
}

#[test]
fn a_folder_of_the_store_imports_only_those_listed_before_it() {
    let layers = "error hash glob float slots log_privacy containers value db rdb".split(' ');
    assert_one_way("store", &layers.map(|name| vec![name.into()]).collect::<Vec<_>>());
}

#[test]
fn a_folder_of_the_engine_imports_only_those_listed_before_it() {
    assert_one_way("engine", &listed_layers("engine"));
}

#[test]
fn a_folder_of_the_raft_node_imports_only_those_listed_before_it() {
    assert_one_way("group", &[listed_layers("group"), vec![vec!["tests".into()]]].concat());
}

#[test]
fn a_folder_of_the_actors_imports_only_those_listed_before_it() {
    assert_one_way("actors", &listed_layers("actors"));
}

#[test]
fn only_the_files_of_the_three_actors_form_a_ring() {
    let ring = ["client/mod.rs", "db.rs", "registry/mod.rs"];
    let above = ["listener", "instance.rs", "lib.rs"];
    let actors =
        ["crate::client", "crate::db", "crate::registry", "super::Client", "super::WatchRegistry"];
    assert_only_in("actors", &actors, &[ring, above].concat());
}

#[test]
fn only_the_log_groups_and_clusters_know_of_members_and_leaders() {
    let phrases = [
        "Member",
        "Leader",
        "Log::Raft",
        ".member()",
        ".member_mut()",
        ".leader()",
        ".leader_mut()",
    ];
    assert_only_in("engine", &phrases, &["log", "slots", "group", "cluster"]);
}

#[test]
fn the_methods_of_the_server_are_all_in_its_folder() {
    assert_only_in("engine", &["impl Server"], &["server"]);
}

#[test]
fn a_round_ends_in_one_place_and_recorded_commands_run_in_one() {
    assert_only_in("engine", &["log.append", "log.seal", "log.release"], &["transaction/round.rs"]);
    assert_only_in("engine", &[".transactions()"], &["recovery/replay.rs"]);
}

#[test]
fn imports_are_found_however_they_are_written() {
    let source = "use crate::{a::{x, y}, b,};\nuse super::super::c::D;\nuse super::near;\n\
                  fn f() { crate::e::g() } // crate::comment";
    assert_eq!(imports(source, 2), ["a", "b", "c", "e"].map(String::from).into());
}
