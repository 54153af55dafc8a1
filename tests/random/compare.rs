//! Reduces replies to what two correct servers must agree on.

use tuttidb_proto::quote_word;

use crate::generator::{Words, inner_command, row};
use crate::support::Reply;

pub fn show(reply: &Reply) -> String {
    let list = |items: &[Reply]| items.iter().map(show).collect::<Vec<_>>().join(" ");
    match reply {
        Reply::Bulk(text) => format!("\"{}\"", text.escape_ascii()),
        Reply::Status(text) => format!("+{}", text.escape_ascii()),
        Reply::Error(text) => format!("-{}", String::from_utf8_lossy(text)),
        Reply::Int(number) => number.to_string(),
        // Whether Redis keeps the sign of a zero depends on the size of the sorted set.
        Reply::Double(number) => format!(",{}", number + 0.0),
        Reply::Array(items) => format!("[{}]", list(items)),
        Reply::Set(items) => format!("~[{}]", list(items)),
        Reply::Map(pairs) => {
            let pairs = pairs.iter().map(|(name, value)| show(name) + ": " + &show(value));
            format!("{{{}}}", pairs.collect::<Vec<_>>().join(", "))
        }
        other => format!("{other:?}"),
    }
}

/// Formats commands so that they can be typed again. Long words are truncated.
pub fn format_commands(commands: &[Words]) -> String {
    let word = |word: &Vec<u8>| quote_word(&word[..word.len().min(72)]).to_string();
    let line = |words: &Words| words.iter().map(word).collect::<Vec<_>>().join(" ");
    commands.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The surroundings of the first difference between two texts.
pub fn difference(ours: &str, theirs: &str) -> String {
    let same = ours.chars().zip(theirs.chars()).take_while(|(a, b)| a == b).count();
    let part =
        |text: &str| text.chars().skip(same.saturating_sub(100)).take(300).collect::<String>();
    format!("\n   {}\n   {}", part(ours), part(theirs))
}

/// Sorts a collection whose items are `width` elements each.
pub fn sort(reply: &mut Reply, width: usize) {
    match reply {
        Reply::Array(items) | Reply::Set(items) => {
            let mut groups: Vec<&[Reply]> = items.chunks(width).collect();
            groups.sort_by_cached_key(|group| show(&group[0]));
            *items = groups.concat();
        }
        Reply::Map(pairs) => pairs.sort_by_cached_key(|(name, _)| show(name)),
        _ => {}
    }
}

/// Drops the named fields at any depth, from maps and from the arrays that stand for maps.
pub fn drop_fields(reply: &mut Reply, names: &[&str]) {
    drop_fields_if(reply, &|name, _| names.iter().any(|it| it.as_bytes() == name));
}

fn drop_fields_if(reply: &mut Reply, test: &dyn Fn(&[u8], &Reply) -> bool) {
    let goes = |name: &Reply, value: &Reply| matches!(name, Reply::Bulk(name) if test(name, value));
    match reply {
        Reply::Map(pairs) => {
            pairs.retain(|(name, value)| !goes(name, value));
            pairs.iter_mut().for_each(|(_, value)| drop_fields_if(value, test));
        }
        Reply::Array(items) => {
            while let Some(at) = items.windows(2).position(|it| goes(&it[0], &it[1])) {
                items.drain(at..at + 2);
            }
            items.iter_mut().for_each(|item| drop_fields_if(item, test));
        }
        _ => {}
    }
}

/// Drops the fields of XINFO that are newer than Redis 7.2, where they have their default values.
/// Redis 8.6 shows them for every stream, and tuttidb only for one that uses them.
pub fn drop_unused_additions(reply: &mut Reply) {
    drop_fields_if(reply, &|name, value| match name {
        b"idmp-duration" | b"idmp-maxsize" => *value == Reply::Int(100),
        b"pids-tracked" | b"iids-tracked" | b"iids-added" | b"iids-duplicates"
        | b"nacked-count" => *value == Reply::Int(0),
        _ => false,
    });
}

/// Zeroes the times in the lists of pending entries, whose rows end in a time and a count.
pub fn drop_delivery_times(reply: &mut Reply) {
    match reply {
        Reply::Map(pairs) => pairs.iter_mut().for_each(|(_, value)| drop_delivery_times(value)),
        Reply::Array(items) => match &mut items[..] {
            [Reply::Bulk(_), Reply::Int(time), Reply::Int(_)]
            | [Reply::Bulk(_), Reply::Bulk(_), Reply::Int(time), Reply::Int(_)] => *time = 0,
            items => items.iter_mut().for_each(drop_delivery_times),
        },
        _ => {}
    }
}

fn drop_idle_times(reply: &mut Reply) {
    match reply {
        Reply::Map(pairs) => pairs.iter_mut().for_each(|(_, value)| drop_idle_times(value)),
        Reply::Array(items) => match &mut items[..] {
            [Reply::Bulk(_), Reply::Array(_), Reply::Int(time), Reply::Int(_)] => *time = 0,
            items => items.iter_mut().for_each(drop_idle_times),
        },
        _ => {}
    }
}

pub const STREAM_LAYOUT: [&str; 2] = ["radix-tree-keys", "radix-tree-nodes"];
pub const CONSUMER_TIMES: [&str; 4] = ["seen-time", "active-time", "idle", "inactive"];

/// A HyperLogLog's header holds its last count, which tuttidb does not update in a transaction.
pub fn drop_cached_counts(reply: &mut Reply) {
    match reply {
        Reply::Bulk(text) if text.starts_with(b"HYLL") && text.len() >= 16 => text[8..16].fill(0),
        Reply::Array(items) => items.iter_mut().for_each(drop_cached_counts),
        _ => {}
    }
}

/// Reduces a reply to its type, and to its length if it is a collection.
fn shape_of(reply: &Reply) -> String {
    match reply {
        Reply::Array(items) | Reply::Set(items) => format!("{} items", items.len()),
        Reply::Bulk(_) => "a string".into(),
        Reply::Int(0..) => "a number".into(),
        other => show(other),
    }
}

/// The reply to `words`, without what depends on chance, the clock or the layout in memory.
pub fn normalize(words: &[Vec<u8>], reply: &Reply) -> String {
    let mut reply = reply.clone();
    match row(inner_command(words)).map_or("", |row| row.name) {
        "srandmember" | "hrandfield" | "zrandmember" | "randomkey" | "dump" | "ttl" | "pttl"
        | "expiretime" | "pexpiretime" | "scan" | "hscan" | "sscan" | "zscan" | "memory|usage"
        | "object|encoding" | "object|refcount" | "object|idletime" => return shape_of(&reply),
        "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "spop" | "hkeys" | "hvals" => {
            sort(&mut reply, 1);
        }
        "httl" | "hpttl" | "hexpiretime" | "hpexpiretime" => {
            if let Reply::Array(times) = &reply {
                return times.iter().map(shape_of).collect::<Vec<_>>().join(", ");
            }
        }
        "hgetall" => sort(&mut reply, 2),
        "xpending" | "xinfo|stream" | "xinfo|consumers" => {
            drop_fields(&mut reply, &[&STREAM_LAYOUT[..], &CONSUMER_TIMES].concat());
            drop_delivery_times(&mut reply);
            drop_unused_additions(&mut reply);
        }
        // With CLAIM, each entry ends in its idle time and its count of deliveries.
        "xreadgroup" => drop_idle_times(&mut reply),
        _ => drop_cached_counts(&mut reply),
    }
    show(&reply).replace("\"-0\"", "\"0\"")
}

/// Pairs each command with its normalized reply. The replies inside an EXEC are paired with the
/// queued commands.
pub fn normalize_all<'a>(commands: &'a [Words], replies: &[Reply]) -> Vec<(&'a Words, String)> {
    let (mut all, mut queued) = (Vec::new(), Vec::new());
    for (words, reply) in commands.iter().zip(replies) {
        match reply {
            Reply::Array(items) if words[0] == b"EXEC" => {
                assert_eq!(items.len(), queued.len(), "{}", format_commands(commands));
                all.extend(
                    queued
                        .drain(..)
                        .zip(items)
                        .map(|(w, item): (&Words, _)| (w, normalize(w, item))),
                );
            }
            _ => all.push((words, normalize(words, reply))),
        }
        if *reply == Reply::Status(b"QUEUED".into()) {
            queued.push(words);
        } else if words[0] == b"EXEC" {
            queued.clear();
        }
    }
    all
}
