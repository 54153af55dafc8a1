//! Each reply must be that of Redis 7.2.

use tuttidb_engine::command::{self, Flags};

use crate::compare::{show, sort};
use crate::generator::{
    Dialect, Generator, Words, data_commands, is_extension, transaction, words,
};
use crate::panel::Panel;
use crate::sample::all_keys;
use crate::scaled;
use crate::support::Reply;

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn commands_transactions_and_scripts_get_the_replies_of_redis() {
    let (mut panel, mut random) = (Panel::start(), Generator::new(Dialect::Repeatable));
    let keys: Vec<String> = all_keys().collect();
    while panel.judged < scaled(8000) {
        for _ in 0..150 {
            let connection = random.rng.usize(..);
            match random.rng.usize(..100) {
                0..8 => panel.check_line(connection, &format!("WATCH {}", random.pick(&keys))),
                8 => panel.check_line(connection, &random.word("UNWATCH EXEC DISCARD")),
                9 => {
                    let inner = words(random.pick(&["MULTI", "WATCH k", "UNWATCH", "nothing"]));
                    let mut commands = transaction(&[random.command(), inner]);
                    commands[3] = words(&random.word("EXEC DISCARD"));
                    panel.check(connection, &commands);
                }
                _ => panel.check(connection, &random.step()),
            }
            if panel.has_diverged {
                break;
            }
        }
        if !panel.has_diverged {
            panel.check_contents();
        }
        panel.reset();
    }
    panel.finish();
}

fn rule(random: &mut Generator, is_nested: bool) -> String {
    match random.rng.usize(..20) {
        0..3 => format!("{}{}", random.word("+ + -"), random.any_row().name),
        3..9 => {
            let categories = "all all read write keyspace string list set hash sortedset stream \
                              fast slow blocking dangerous scripting pubsub geo bitmap";
            format!("{}@{}", random.word("+ + -"), random.word(categories))
        }
        9..14 => random.word("~ ~ %R~ %W~ %RW~") + &random.word("* *:0 *:1 s* list:? [gh]*"),
        14 => random.word("&* &channel0 &c*1 allchannels resetchannels"),
        15 => random.word("allkeys resetkeys allcommands nocommands +select|0 +xinfo -object"),
        16 if random.one_in(3) => random.word("+nothing +@nothing %X~k ~ ( -get|k +get| #0 x"),
        16 => random.word("clearselectors >other +function|load -xgroup|create"),
        _ if is_nested => "+@all".into(),
        _ => {
            let rules: Vec<String> =
                (0..random.rng.usize(..4)).map(|_| rule(random, true)).collect();
            format!("({})", rules.join(" "))
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn acl_rules_are_read_and_applied_as_in_redis() {
    let (mut panel, mut random) = (Panel::start(), Generator::new(Dialect::Repeatable));
    for _ in 0..scaled(40) {
        panel.check_line(0, "ACL SETUSER user reset on >secret");
        let mut change = words("ACL SETUSER user");
        change.extend((0..random.rng.usize(1..9)).map(|_| rule(&mut random, false).into()));
        panel.check(0, &[change]);
        panel.check_line(1, "ACL GETUSER user");
        panel.has_diverged = false;
        panel.check_line(0, "ACL SETUSER user +multi +exec");
        panel.check_line(2, "AUTH user secret");
        for _ in 0..20 {
            // Which keys a malformed command has is anyone's guess, and it fails either way.
            let row = random.any_row();
            let command = random.command_of(row);
            let dry_run: Words = [words("ACL DRYRUN user"), command.clone()].concat();
            let [ours, theirs] = panel.ask(0, std::slice::from_ref(&dry_run)).map(|r| show(&r[0]));
            panel.judge(&dry_run, [&ours, &theirs]);
            let is_queued = row.is(Flags::BLOCKING) || random.one_in(4);
            panel.check(2, &if is_queued { transaction(&[command]) } else { vec![command] });
        }
        panel.reset();
    }
    panel.finish();
}

/// Where a command's flags differ on purpose: what may be queued in a transaction.
const OWN_FLAGS: [&str; 6] = ["save", "client|reply", "monitor", "replconf", "sync", "psync"];

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn commands_are_described_as_in_redis() {
    let (mut panel, mut random) = (Panel::start(), Generator::new(Dialect::Repeatable));
    for row in command::all().iter().filter(|row| !is_extension(row)) {
        let request = words(&format!("COMMAND INFO {}", row.name));
        let [ours, theirs] = panel.ask(0, std::slice::from_ref(&request)).map(|mut replies| {
            let Reply::Array(found) = &mut replies[0] else { panic!("COMMAND INFO failed") };
            let Reply::Array(fields) = &mut found[0] else { return "unknown".into() };
            // Name, arity, flags, first key, last key, step and categories.
            fields.truncate(7);
            let Reply::Array(flags) = &mut fields[2] else { panic!("flags are an array") };
            flags.retain(|flag| match show(flag).as_str() {
                "+no_multi" => !OWN_FLAGS.contains(&row.name),
                flag => flag != "+no_async_loading",
            });
            if row.name == "migrate" {
                // Its key may be empty, so tuttidb names no fixed position.
                fields.drain(3..6);
            }
            fields.iter_mut().for_each(|field| sort(field, 1));
            show(&found[0])
        });
        panel.judge(&request, [&ours, &theirs]);
    }
    for row in data_commands().filter(|row| !is_extension(row)) {
        for _ in 0..scaled(3) {
            let request = [words("COMMAND GETKEYSANDFLAGS"), random.command_of(row)].concat();
            let [ours, theirs] = panel.ask(0, std::slice::from_ref(&request)).map(|r| show(&r[0]));
            panel.judge(&request, [&ours, &theirs]);
        }
    }
    panel.finish();
}
