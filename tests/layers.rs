//! The top-level modules of the store, the engine and the Raft node import one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A crate's modules, in the order of the table in its `lib.rs`.
fn listed_layers(name: &str) -> Vec<String> {
    let lib = fs::read_to_string(root(name).join("lib.rs")).unwrap();
    let rows = lib.lines().filter_map(|line| line.strip_prefix("//! | `")?.split_once('`'));
    rows.map(|(name, _)| name.into()).collect()
}

fn root(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src")
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The first segment of each path that starts at the crate's root, in a module `depth` below it.
fn imports(source: &str, depth: usize) -> BTreeSet<String> {
    let lines = source.lines().map(|line| line.split("//").next().unwrap());
    let code: String = lines.collect::<Vec<_>>().join(" ");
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
fn assert_one_way(name: &str, layers: &[impl AsRef<str>]) {
    let (graph, layers): (_, Vec<&str>) = (graph(name), layers.iter().map(AsRef::as_ref).collect());
    assert_eq!(BTreeSet::from_iter(&layers).len(), graph.len(), "list each of {:?}", graph.keys());
    for (index, module) in layers.iter().enumerate() {
        for used in &graph[*module] {
            let is_allowed = layers[..=index].contains(&&**used) || used.ends_with("VERSION");
            assert!(is_allowed, "{name}/src/{module} must not import crate::{used}");
        }
    }
}

#[test]
fn a_folder_of_the_engine_imports_only_those_listed_before_it() {
    assert_one_way("engine", &listed_layers("engine"));
}

#[test]
fn a_folder_of_the_raft_node_imports_only_those_listed_before_it() {
    assert_one_way("group", &[listed_layers("group"), vec!["tests".into()]].concat());
}

#[test]
fn a_folder_of_the_store_imports_only_those_listed_before_it() {
    let layers = [
        "error",
        "hash",
        "glob",
        "float",
        "slots",
        "log_privacy",
        "containers",
        "value",
        "db",
        "rdb",
    ];
    assert_one_way("store", &layers);
}

#[test]
fn imports_are_found_however_they_are_written() {
    let source = "use crate::{a::{x, y}, b,};\nuse super::super::c::D;\nuse super::near;\n\
                  fn f() { crate::e::g() } // crate::comment";
    assert_eq!(imports(source, 2), ["a", "b", "c", "e"].map(String::from).into());
}
