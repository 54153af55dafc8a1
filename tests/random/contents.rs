//! Reads all that a server holds, through ordinary commands.

use std::collections::BTreeMap;

use crate::compare::{
    CONSUMER_TIMES, STREAM_LAYOUT, difference, drop_cached_counts, drop_delivery_times,
    drop_fields, drop_unused_additions, show, sort,
};
use crate::generator::{Words, pipeline, words};
use crate::sample::DATABASES;
use crate::support::{Client, Reply};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Detail {
    /// Only what servers with different clocks agree on.
    IgnoringClocks,
    /// Only what every version of Redis writes to its files and sends to its replicas.
    Portable,
    /// Everything except the times at which consumers were seen, which the AOF does not record.
    Persisted,
    Exact,
}

#[derive(PartialEq)]
pub struct Contents(pub BTreeMap<String, String>);

impl Contents {
    /// Consumes `client`, because it changes the connection's protocol and database.
    pub fn of(mut client: Client, detail: Detail) -> Self {
        client.run("HELLO 3");
        let mut libraries = client.call(&["FUNCTION", "LIST", "WITHCODE"]);
        drop_fields(&mut libraries, &["functions"]);
        sort(&mut libraries, 1);
        let mut all = BTreeMap::from([("libraries".into(), show(&libraries))]);
        for db in 0..DATABASES {
            client.run(&format!("SELECT {db}"));
            let Reply::Array(keys) = client.call(&["KEYS", "*"]) else { panic!("KEYS failed") };
            let ask = |command: &str, key: &Reply| -> Words {
                let Reply::Bulk(key) = key else { panic!("a key is a string") };
                let fill = |word: Vec<u8>| if word == b"?" { key.clone() } else { word };
                words(command).into_iter().map(fill).collect()
            };
            let types: Vec<Words> = keys.iter().map(|key| ask("TYPE ?", key)).collect();
            let types: Vec<String> = pipeline(&mut client, &types).iter().map(show).collect();
            let reads = keys.iter().zip(&types);
            let reads =
                reads.flat_map(|(key, kind)| [ask(reader(kind), key), ask("PEXPIRETIME ?", key)]);
            let mut replies = pipeline(&mut client, &reads.collect::<Vec<_>>());
            for ((key, kind), [value, expiry]) in
                keys.iter().zip(types).zip(replies.as_chunks_mut().0)
            {
                reduce(&kind, value, detail);
                if let (Reply::Int(time @ 0..), Detail::IgnoringClocks) = (&mut *expiry, detail) {
                    *time = 0;
                }
                let mut text = format!("{kind} {} {}", show(expiry), show(value));
                if let ("+hash", Reply::Map(fields)) = (kind.as_str(), &*value) {
                    text += &field_expiries(&mut client, key, fields, detail);
                }
                all.insert(format!("{} in database {db}", show(key)), text);
            }
        }
        Self(all)
    }

    pub fn difference(&self, other: &Self) -> Option<String> {
        let key =
            self.0.keys().chain(other.0.keys()).find(|k| self.0.get(*k) != other.0.get(*k))?;
        let [ours, theirs] =
            [self, other].map(|all| all.0.get(key).map_or("missing", String::as_str));
        Some(format!("{key} differs:{}", difference(ours, theirs)))
    }

    #[track_caller]
    pub fn assert_same(&self, other: &Self, when: &str) {
        if let Some(difference) = self.difference(other) {
            panic!("{when}\n{difference}");
        }
    }
}

/// Lists the fields that expire. A server that lacks the command has none.
fn field_expiries(
    client: &mut Client,
    key: &Reply,
    fields: &[(Reply, Reply)],
    detail: Detail,
) -> String {
    let bytes = |word: &Reply| match word {
        Reply::Bulk(bytes) => bytes.clone(),
        _ => panic!("a name is a string"),
    };
    let mut request = words(&format!("HPEXPIRETIME ? FIELDS {}", fields.len()));
    request[1] = bytes(key);
    request.extend(fields.iter().map(|(name, _)| bytes(name)));
    let Reply::Array(times) = client.call(&request) else { return String::new() };
    let expiring = fields.iter().zip(times).filter(|(_, time)| *time != Reply::Int(-1));
    expiring
        .map(|((name, _), time)| match detail {
            Detail::IgnoringClocks => format!(", {} expires", show(name)),
            _ => format!(", {} expires at {}", show(name), show(&time)),
        })
        .collect()
}

fn reader(kind: &str) -> &'static str {
    match kind {
        "+string" => "GET ?",
        "+hash" => "HGETALL ?",
        "+list" => "LRANGE ? 0 -1",
        "+set" => "SMEMBERS ?",
        "+zset" => "ZRANGE ? 0 -1 WITHSCORES",
        "+stream" => "XINFO STREAM ? FULL COUNT 0",
        _ => panic!("nothing reads a {kind}"),
    }
}

fn reduce(kind: &str, value: &mut Reply, detail: Detail) {
    match kind {
        "+hash" | "+set" => sort(value, 1),
        "+string" if detail == Detail::IgnoringClocks => drop_cached_counts(value),
        "+stream" if detail < Detail::Exact => {
            drop_fields(value, &[&STREAM_LAYOUT[..], &CONSUMER_TIMES].concat());
            if detail < Detail::Persisted {
                drop_fields(value, &["entries-read", "lag", "iids-added", "iids-duplicates"]);
                drop_unused_additions(value);
            }
            if detail == Detail::IgnoringClocks {
                drop_delivery_times(value);
            }
        }
        _ => {}
    }
}
