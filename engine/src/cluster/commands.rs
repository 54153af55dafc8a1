//! CLUSTER, and the commands by which a client of a cluster chooses its reads.

use tuttidb_store::error::{Error, Result};

use super::{control, topology};
use crate::server::Server;
use crate::slots::{Cluster, SLOT_COUNT, slot_of};
use crate::spec::{Args, args};
use crate::transaction::{self, Context, commands};

commands! { CLUSTER;
    "cluster" -2 help [] [] "" "Commands on the cluster that this server is a member of.";
    "cluster|slots" 2 topology::slots [LOADING STALE] [] "" "Returns each range of slots, with the members that serve it.";
    "cluster|shards" 2 topology::shards [LOADING STALE] [] "" "Returns each shard, with its slots and members.";
    "cluster|nodes" 2 topology::nodes [STALE] [] "" "Returns a line of text for each member.";
    "cluster|replicas" 3 topology::replicas [ADMIN STALE] [] "node-id" "Returns the lines of a leader's followers.";
    "cluster|slaves" 3 topology::replicas [ADMIN STALE] [] "node-id" "The same as CLUSTER REPLICAS.";
    "cluster|info" 2 topology::info [STALE] [] "" "Returns the state of the cluster as this member sees it.";
    "cluster|myid" 2 topology::my_id [STALE] [] "" "Returns this member's id.";
    "cluster|myshardid" 2 topology::my_shard_id [STALE] [] "" "Returns the id of this member's shard.";
    "cluster|keyslot" 3 keyslot [STALE] [] "name" "Returns the hash slot of a key.";
    "cluster|countkeysinslot" 3 count_keys [STALE SHOWS_STATE] [] "slot" "Counts the keys of a slot that this shard serves.";
    "cluster|getkeysinslot" 4 get_keys [STALE SHOWS_STATE] [] "slot count" "Returns keys of a slot that this shard serves.";
    "cluster|inspect" 2 control::inspect [ADMIN NOSCRIPT STALE] [] "" "Describes this member to tuttidb-cluster.";
    "cluster|control" 3 control::control [ADMIN NOSCRIPT STALE NO_MULTI MAY_WRITE] [] "message"
        "Takes a step of tuttidb-cluster.";
    "cluster|record" 3 control::record [ADMIN NOSCRIPT STALE NO_MULTI REPLAYABLE] [] "state"
        "Carries a shard's state in its log. Clients cannot send it.";
    "cluster|meet" -4 use_add [ADMIN STALE] [] "ip port [cluster-bus-port]" "Says to use `tuttidb-cluster add`.";
    "cluster|forget" 3 use_remove [ADMIN STALE] [] "node-id" "Says to use `tuttidb-cluster remove`.";
    "cluster|reset" -2 use_remove [ADMIN NOSCRIPT STALE] [] "[HARD | SOFT]" "Says to use `tuttidb-cluster remove`.";
    "cluster|addslots" -3 use_rebalance [ADMIN STALE] [] "slot [slot ...]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|addslotsrange" -4 use_rebalance [ADMIN STALE] [] "start end [start end ...]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|delslots" -3 use_rebalance [ADMIN STALE] [] "slot [slot ...]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|delslotsrange" -4 use_rebalance [ADMIN STALE] [] "start end [start end ...]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|flushslots" 2 use_rebalance [ADMIN STALE] [] "" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|setslot" -4 use_rebalance [ADMIN STALE] [] "slot action [node-id]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|migration" -4 use_rebalance [ADMIN STALE] [] "action arg [arg ...]" "Says to use `tuttidb-cluster rebalance`.";
    "cluster|replicate" 3 use_group_add [ADMIN STALE] [] "node-id" "Says to use GROUP ADD.";
    "cluster|failover" -2 use_transfer [ADMIN STALE] [] "[FORCE | TAKEOVER]" "Says to use GROUP TRANSFER.";
    "cluster|bumpepoch" 2 use_status [ADMIN STALE] [] "" "Says that there is no gossip.";
    "cluster|set-config-epoch" 3 use_status [ADMIN STALE] [] "epoch" "Says that there is no gossip.";
    "cluster|count-failure-reports" 3 use_status [ADMIN STALE] [] "node-id" "Says that there is no gossip.";
    "cluster|links" 2 use_status [STALE] [] "" "Says that there is no gossip.";
    "cluster|saveconfig" 2 use_status [ADMIN STALE] [] "" "Says that there is no gossip.";
    "cluster|slot-stats" -4 use_count [LOADING STALE] [] "filter arg [arg ...]" "Says to use CLUSTER COUNTKEYSINSLOT.";
    "cluster|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    "clusterscan" -2 use_scan [READONLY] [at(1) => NOT_KEY]
        "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]" "Says to use SCAN on each shard.";
    "trimslots" -5 use_rebalance [WRITE DANGEROUS] [] "RANGES count start end [start end ...]"
        "Says to use `tuttidb-cluster rebalance`.";
    "asking" 1 asking [FAST] [] "" "Does nothing, because a slot moves whole and no client is sent ASK.";
    "readonly" 1 readonly [LOADING STALE FAST] [] "" "Lets a follower of a shard answer this connection's reads.";
    "readwrite" 1 readonly [LOADING STALE FAST] [] "" "Undoes READONLY.";
}

pub(super) fn enabled(server: &Server) -> Result<&Cluster> {
    server.cluster.as_deref().ok_or(Error::new("ERR This instance has cluster support disabled"))
}

fn help(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    transaction::help(cx, args)
}

fn asking(cx: &mut Context, _: Args) -> Result {
    enabled(cx.server)?;
    cx.out.ok();
    Ok(())
}

fn readonly(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    cx.session.reads_stale = args[0].eq_ignore_ascii_case(b"readonly");
    cx.out.ok();
    Ok(())
}

fn keyslot(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    cx.out.int(slot_of(args[2]));
    Ok(())
}

fn slot(number: i64) -> Option<u16> {
    u16::try_from(number).ok().filter(|slot| *slot < SLOT_COUNT)
}

fn count_keys(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    let slot = slot(args::int(args[2])?).ok_or(Error::new("ERR Invalid slot"))?;
    let is_foreign = cx.store.slots.foreign.contains(slot);
    cx.out.int(if is_foreign { 0 } else { cx.store.keyspace().slot_len(slot) });
    Ok(())
}

fn get_keys(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    let (slot, count) = (slot(args::int(args[2])?), usize::try_from(args::int(args[3])?).ok());
    let (slot, count) = slot.zip(count).ok_or(Error::new("ERR Invalid slot or number of keys"))?;
    let (keyspace, is_foreign) = (cx.store.keyspace(), cx.store.slots.foreign.contains(slot));
    let positions = keyspace.slot_positions(slot).take(if is_foreign { 0 } else { count });
    cx.out.bulks(positions.map(|position| keyspace.entry(position).key()).collect::<Vec<_>>());
    Ok(())
}

/// Declares the handlers of commands that only say what to use instead.
macro_rules! advise {
    ($($handler:ident $advice:literal;)*) => {$(
        fn $handler(cx: &mut Context, _: Args) -> Result {
            enabled(cx.server)?;
            Err(Error::new(concat!("ERR ", $advice)))
        }
    )*};
}

advise! {
    use_add "tuttidb has no gossip. Use `tuttidb-cluster create` or `tuttidb-cluster add` instead";
    use_remove "Use `tuttidb-cluster remove` for a shard instead, or GROUP REMOVE for one of its members";
    use_rebalance "Shards move slots by themselves. Use `tuttidb-cluster rebalance` or `tuttidb-cluster remove` instead";
    use_group_add "A shard is a group. Send GROUP ADD to its leader instead, or use `tuttidb-cluster create --replicas`";
    use_transfer "A shard is a group, and elects its own leader. Send GROUP TRANSFER to that instead";
    use_status "tuttidb has no gossip, and its slot map is in a Raft log. Use `tuttidb-cluster status` instead";
    use_count "tuttidb keeps no statistics for slots. Use CLUSTER COUNTKEYSINSLOT instead";
    use_scan "CLUSTERSCAN is not supported. Use SCAN on each shard instead";
}
