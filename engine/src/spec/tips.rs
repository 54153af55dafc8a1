//! The tips of COMMAND INFO that tell a cluster client where to send a command that has no single slot,
//! and how to merge the replies.

/// The request policy, the response policy if there is one, and the commands that have them.
const POLICIES: &[(&str, Option<&str>, &str)] = &[
    ("multi_shard", None, "mget"),
    ("multi_shard", Some("agg_sum"), "del exists touch unlink"),
    ("multi_shard", Some("all_succeeded"), "mset msetex"),
    ("all_shards", None, "keys"),
    ("all_shards", Some("agg_sum"), "dbsize"),
    ("all_shards", Some("agg_min"), "wait waitaof"),
    ("all_shards", Some("agg_logical_and"), "script|exists"),
    ("all_shards", Some("one_succeeded"), "function|kill script|kill"),
    (
        "all_shards",
        Some("all_succeeded"),
        "flushall flushdb function|delete function|flush function|load function|restore memory|purge
        ping",
    ),
    (
        "all_shards",
        Some("special"),
        "function|stats info memory|doctor memory|malloc-stats memory|stats randomkey",
    ),
    ("all_nodes", None, "slowlog|get"),
    ("all_nodes", Some("agg_sum"), "latency|reset slowlog|len"),
    (
        "all_nodes",
        Some("all_succeeded"),
        "acl|deluser acl|save acl|setuser client|setinfo client|setname config|resetstat
        config|rewrite config|set script|flush script|load slowlog|reset",
    ),
    (
        "all_nodes",
        Some("special"),
        "latency|doctor latency|graph latency|histogram latency|history latency|latest",
    ),
    ("special", Some("special"), "scan"),
];

pub fn of(command: &str) -> impl Iterator<Item = String> {
    let row =
        POLICIES.iter().find(|(.., names)| names.split_whitespace().any(|name| name == command));
    let request = row.map(|(policy, ..)| format!("request_policy:{policy}"));
    let response =
        row.and_then(|(_, policy, _)| *policy).map(|policy| format!("response_policy:{policy}"));
    request.into_iter().chain(response)
}
