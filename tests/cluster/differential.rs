//! A cluster of one shard answers as one of Redis 8.8 does. `.ci/interop` runs it.

use crate::QUICK;
use crate::support::cluster::start_cluster;
use crate::support::group::Port;
use crate::support::{Process, wait_until};

/// Each line is sent by itself, and all on one connection.
const COMMANDS: &str = r##"MSET {a}1 x {a}2 y
MSET a 1 b 2
MGET {a}1 {a}3
RENAME {a}1 b
WATCH a b
EXISTS a b
SSUBSCRIBE a b
XREAD STREAMS a b 0 0
ZUNIONSTORE a 1 b
GEORADIUS a 0 0 1 m STORE b
SORT a STORE b
SORT a BY w_*
SORT a GET w_*
SORT a BY {a}_* GET {a}_*
SORT a GET #
SORT a BY nosort
SELECT 0
SELECT 1
MOVE a 1
SWAPDB 0 1
COPY {a}1 {a}3 DB 1
COPY {a}1 {a}3 DB 0
MULTI
SET a 1
SET b 1
EXEC
MULTI
MSET a 1 b 1
EXEC
WATCH a
MULTI
SET b 1
EXEC
EVAL "return 1" 2 a b
EVAL "return redis.call('INCR', 'b')" 1 a
EVAL "#!lua flags=allow-cross-slot-keys\nreturn redis.call('INCR', 'b')" 1 a
EVAL "#!lua\nreturn redis.pcall('INCR', 'b')" 1 a
EVAL "#!lua flags=no-cluster\nreturn 1" 0
CLUSTER KEYSLOT {}{a}
CLUSTER KEYSLOT ""
CLUSTER COUNTKEYSINSLOT 15495
CLUSTER COUNTKEYSINSLOT 16384
CLUSTER COUNTKEYSINSLOT x
CLUSTER GETKEYSINSLOT 3300 10
CLUSTER GETKEYSINSLOT 3300 0
CLUSTER GETKEYSINSLOT 3300 -1
CLUSTER REPLICAS nobody
CLUSTER NOTHING
READONLY
READWRITE
ASKING
DBSIZE"##;

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_shard_answers_as_a_node_of_redis_cluster_does() {
    let (ours, dir, bus) =
        (start_cluster(1, 0, QUICK), tempfile::tempdir().unwrap(), Port::reserve());
    let args = ["--cluster-enabled", "yes", "--cluster-port", &bus.number.to_string()];
    let redis = Process::redis(8, dir.path(), &args);
    let (mut ours, mut theirs) = (ours[0].client(), redis.client());
    theirs.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("Redis serves", || theirs.run("CLUSTER INFO").contains("cluster_state:ok"));
    let replies = COMMANDS.lines().map(|line| (line, ours.run(line), theirs.run(line)));
    assert_eq!(replies.filter(|(_, ours, theirs)| ours != theirs).collect::<Vec<_>>(), []);
}
