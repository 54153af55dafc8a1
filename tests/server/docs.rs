//! Keeps the docs true: generated pages are current, and transcripts give the replies they show.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::path::Path;

#[cfg(feature = "lua")]
use tuttidb_engine::command_table;
use tuttidb_engine::settings::{self, Change, Settings};
#[cfg(feature = "lua")]
use tuttidb_engine::spec::Flags;

use crate::support::{Reply, Server};

const MARK: &str =
    "<!-- The rest is generated. Run `UPDATE_DOCS=1 cargo test docs` to renew it. -->\n";

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn check_generated(page: &str, generated: &str) {
    let path = root().join(page);
    let text = fs::read_to_string(&path).unwrap();
    let current = format!("{}{MARK}{generated}", text.split_once(MARK).unwrap().0);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(path, current).unwrap();
    }
    assert!(text == current, "{page} is stale; run `UPDATE_DOCS=1 cargo test docs`");
}

#[cfg(feature = "lua")]
#[test]
fn the_page_of_commands_is_current() {
    let (mut page, mut groups) = (String::new(), Vec::new());
    for group in command_table().all().iter().map(|command| command.family.name) {
        groups.extend((!groups.contains(&group)).then_some(group));
    }
    for group in groups {
        writeln!(page, "\n## {group}\n\n| Command | What it does | Notes |\n|---|---|---|")
            .unwrap();
        for command in command_table()
            .all()
            .iter()
            .filter(|it| it.family.name == group && (!it.is_container || it.accepts(1)))
        {
            let usage =
                format!("{} {}", command.name.replace('|', " ").to_uppercase(), command.syntax);
            let notes = [
                (Flags::WRITE, "writes"),
                (Flags::BLOCKING, "blocks"),
                (Flags::ADMIN, "admin"),
                (Flags::NO_UNDO, "no undo"),
                (Flags::NO_MULTI, "not in MULTI"),
            ];
            let notes: Vec<_> =
                notes.iter().filter(|(flag, _)| command.is(*flag)).map(|(_, note)| *note).collect();
            writeln!(
                page,
                "| `{}` | {} | {} |",
                usage.trim_end().replace('|', "\\|"),
                command.summary,
                notes.join(", ")
            )
            .unwrap();
        }
    }
    check_generated("docs/commands.md", &page);
}

#[test]
fn the_page_of_settings_is_current() {
    let mut page =
        String::from("\n| Setting | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n");
    for setting in settings::ALL {
        let default =
            Some((setting.get)(&Settings::for_server())).filter(|value| !value.is_empty());
        let live = match setting.change {
            Change::AtStart => "no",
            Change::Live => "yes",
            Change::Protected => "protected",
            Change::Reread => "reads it again; a new path is protected",
        };
        let alias = setting.alias.map(|alias| format!(" Also `{alias}`.")).unwrap_or_default();
        let default = default.map(|value| format!("`{value}`")).unwrap_or_default();
        writeln!(
            page,
            "| `{}` | {default} | {live} | {}{alias} |",
            setting.name(),
            setting.summary()
        )
        .unwrap();
    }
    check_generated("docs/settings.md", &page);
}

/// A reply as redis-cli shows it.
fn show(reply: &Reply) -> String {
    let text = String::from_utf8_lossy;
    match reply {
        Reply::Status(status) => text(status).into(),
        Reply::Error(error) => format!("(error) {}", text(error)),
        Reply::Int(number) => format!("(integer) {number}"),
        Reply::Bulk(bytes) => format!("{:?}", text(bytes)),
        Reply::Null | Reply::NullArray => "(nil)".into(),
        Reply::Array(items) => {
            let width = items.len().to_string().len();
            let indent = format!("\n{:width$}  ", "");
            let item =
                |(number, item)| format!("{number:width$}) {}", show(item).replace('\n', &indent));
            (1..).zip(items).map(item).collect::<Vec<_>>().join("\n")
        }
        other => panic!("transcripts are in RESP2, which has no {other:?}"),
    }
}

/// The blocks marked `redis` on a page run in turn on one server. `> ` and `B> ` are two connections.
#[test]
fn every_transcript_gets_the_replies_that_it_shows() {
    let pages = root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|it| it == "md"));
    let mut checked = BTreeSet::new();
    for page in pages.chain([root().join("README.md")]) {
        let (text, server) =
            (fs::read_to_string(&page).unwrap(), Server::with(&[("appendonly", "yes")]));
        let mut clients = [server.client(), server.client()];
        for block in text.split("```redis\n").skip(1).map(|rest| rest.split("```").next().unwrap())
        {
            let mut actual = String::new();
            for line in block.lines() {
                let Some((name @ ("" | "B"), command)) = line.split_once("> ") else { continue };
                clients[name.len()].send(command);
                writeln!(actual, "{line}\n{}", show(&clients[name.len()].read())).unwrap();
            }
            assert!(actual == block, "{} should say:\n{actual}", page.display());
            assert!(!block.is_empty(), "{} has an empty transcript", page.display());
            checked.insert(page.clone());
        }
        for (info, body) in
            text.split("```").skip(1).step_by(2).filter_map(|it| it.split_once('\n'))
        {
            let is_skipped = body.starts_with("> ") && info != "redis";
            assert!(!is_skipped, "{} has a transcript that is not marked `redis`", page.display());
        }
    }
    for page in ["README.md", "docs/transactions.md", "docs/operations.md"] {
        assert!(checked.contains(&root().join(page)), "no transcript was found in {page}");
    }
}
