//! The cluster as its clients see it. A shard's leader is shown as a master, and its followers as
//! replicas. A member knows its own shard first-hand, and the others from its copy of the map.

use std::fmt::Write;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::slots::SlotSet;

use super::enabled;
use crate::cluster::{Node, ShardState};
use crate::commands::admin::info::Report;
use crate::message::Endpoint;
use crate::server::Server;
use crate::settings::{EndpointType, Settings, split_address};
use crate::spec::{Args, Flags};
use crate::transaction::Context;

struct View<'a> {
    /// Each shard's slots, and its members with the leader first.
    shards: Vec<(SlotSet, Vec<Node>)>,
    own_id: u64,
    epoch: u64,
    settings: &'a Settings,
    is_tls: bool,
}

/// Redis's ids have 40 hex digits, and some clients insist on that.
fn long_id(id: u64) -> String {
    format!("{id:016x}").repeat(3)[..40].into()
}

impl<'a> View<'a> {
    fn of(server: &'a Server, is_tls: bool) -> Result<Self> {
        let (state, settings) = (latest_state(server)?, &server.settings);
        let (own_id, mut live) = (own_id(server), server.own_roster().map(|roster| roster.nodes));
        let mut shards = Vec::new();
        for (state, shard) in
            state.iter().flat_map(|it| it.map.shards.iter().map(move |at| (it, at)))
        {
            let nodes = live.take_if(|_| shard.id == state.id);
            shards.push((state.slots_of(shard.id), nodes.unwrap_or(shard.roster.nodes.clone())));
        }
        shards.extend(live.map(|nodes| (SlotSet::default(), nodes)));
        if !shards.iter().flat_map(|(_, nodes)| nodes).any(|node| node.id == own_id) {
            let (address, endpoint) = (settings.group_address.clone(), Endpoint::of(settings));
            let own = Node { id: own_id, address, endpoint, is_up: true };
            shards.push((SlotSet::default(), vec![own]));
        }
        let epoch = state.map_or(0, |state| state.map.version.epoch);
        Ok(Self { shards, own_id, epoch, settings, is_tls })
    }

    /// A member's line of CLUSTER NODES.
    fn line(&self, (slots, nodes): &(SlotSet, Vec<Node>), index: usize) -> String {
        let Node { id, address, endpoint, is_up } = &nodes[index];
        let (port, bus) =
            (endpoint.port_for(self.is_tls), split_address(address).map_or(0, |it| it.1));
        let mut line = format!("{} {}:{port}@{bus}", long_id(*id), endpoint.ip);
        if !endpoint.hostname.is_empty() {
            let _ = write!(line, ",{}", endpoint.hostname);
        }
        let (own, is_up) = (*id == self.own_id, *is_up || *id == self.own_id);
        let _ = write!(
            line,
            " {}{}{} {} 0 0 {} {}",
            if own { "myself," } else { "" },
            if index == 0 { "master" } else { "slave" },
            if is_up { "" } else { ",fail" },
            if index == 0 { "-".into() } else { long_id(nodes[0].id) },
            self.epoch,
            if is_up { "connected" } else { "disconnected" },
        );
        if index == 0 && !slots.is_empty() {
            let _ = write!(line, " {slots}");
        }
        line
    }

    /// A member's item of CLUSTER SLOTS.
    fn write_address(&self, out: &mut ReplyWriter, Node { id, endpoint, .. }: &Node) {
        let preferred = self.settings.cluster_preferred_endpoint_type;
        let others = [
            ("ip", &endpoint.ip, EndpointType::Ip),
            ("hostname", &endpoint.hostname, EndpointType::Hostname),
        ];
        let others = others.iter().filter(|(_, name, kind)| !name.is_empty() && *kind != preferred);
        out.array(4);
        out.bulk_or_null(endpoint.host(self.settings));
        out.int(endpoint.port_for(self.is_tls));
        out.bulk(long_id(*id));
        out.map(others.clone().count());
        others.for_each(|(field, name, _)| out.field(field).bulk(name));
    }

    /// A member's item of CLUSTER SHARDS.
    fn write_node(&self, out: &mut ReplyWriter, node: &Node, is_leader: bool) {
        let Endpoint { ip, hostname, port, tls_port } = &node.endpoint;
        let ports = [("port", *port), ("tls-port", *tls_port)];
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        out.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
        out.field("id").bulk(long_id(node.id));
        ports.for_each(|(field, port)| out.field(field).int(*port));
        out.field("ip").bulk(ip);
        out.field("endpoint").bulk(node.endpoint.host(self.settings).unwrap_or_default());
        if !hostname.is_empty() {
            out.field("hostname").bulk(hostname);
        }
        out.field("role").bulk(if is_leader { "master" } else { "replica" });
        out.field("replication-offset").int(0);
        out.field("health").bulk(if node.is_up { "online" } else { "fail" });
    }
}

/// Fails while the files are being read, because some clients give up for good on an empty map.
fn latest_state(server: &Server) -> Result<Option<&ShardState>> {
    let state = enabled(server)?.latest_state();
    if state.is_none() {
        server.admission.admit_flags(Flags::STALE)?;
    }
    Ok(state)
}

fn own_id(server: &Server) -> u64 {
    server.member.as_ref().map_or(0, |member| member.status.id)
}

pub fn my_id(cx: &mut Context, _: Args) -> Result {
    enabled(cx.server)?;
    cx.out.bulk(long_id(own_id(cx.server)));
    Ok(())
}

pub fn my_shard_id(cx: &mut Context, _: Args) -> Result {
    let listed = latest_state(cx.server)?.map(|state| state.id);
    let group = cx.server.member.as_ref().and_then(|member| member.status.group);
    cx.out.bulk(long_id(listed.or(group).unwrap_or(own_id(cx.server))));
    Ok(())
}

pub fn slots(cx: &mut Context, _: Args) -> Result {
    let view = View::of(cx.server, cx.session.peer.is_tls)?;
    let ranges = view
        .shards
        .iter()
        .flat_map(|(slots, nodes)| slots.ranges().iter().map(move |range| (range, nodes)));
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_by_key(|(range, _)| range.start);
    cx.out.array(ranges.len());
    for (range, nodes) in ranges {
        let shown = nodes[..1].iter().chain(nodes[1..].iter().filter(|node| node.is_up));
        cx.out.array(2 + shown.clone().count());
        cx.out.int(range.start);
        cx.out.int(range.end - 1);
        shown.for_each(|node| view.write_address(cx.out, node));
    }
    Ok(())
}

pub fn shards(cx: &mut Context, _: Args) -> Result {
    let (view, out) = (View::of(cx.server, cx.session.peer.is_tls)?, &mut *cx.out);
    out.array(view.shards.len());
    for (slots, nodes) in &view.shards {
        out.map(2);
        out.field("slots").array(2 * slots.ranges().len());
        slots.ranges().iter().flat_map(|it| [it.start, it.end - 1]).for_each(|slot| out.int(slot));
        out.field("nodes").array(nodes.len());
        nodes.iter().enumerate().for_each(|(index, node)| view.write_node(out, node, index == 0));
    }
    Ok(())
}

pub fn nodes(cx: &mut Context, _: Args) -> Result {
    let view = View::of(cx.server, cx.session.peer.is_tls)?;
    let members = view.shards.iter().flat_map(|it| (0..it.1.len()).map(move |index| (it, index)));
    cx.out.verbatim(members.map(|(it, index)| view.line(it, index) + "\n").collect::<String>());
    Ok(())
}

pub fn replicas(cx: &mut Context, args: Args) -> Result {
    let view = View::of(cx.server, cx.session.peer.is_tls)?;
    let is_meant = |node: &Node| long_id(node.id).as_bytes() == args[2];
    match view.shards.iter().find_map(|it| Some((it, it.1.iter().position(is_meant)?))) {
        None => {
            return Err(Error::quoting(
                "ERR Unknown node ",
                &args[2][..args[2].len().min(128)],
                "",
            ));
        }
        Some((_, 1..)) => return Err(Error::new("ERR The specified node is not a master")),
        Some((shard, 0)) => cx.out.bulks((1..shard.1.len()).map(|index| view.line(shard, index))),
    }
    Ok(())
}

/// Shards serve their slots whatever becomes of the others, so the state is `ok` once there is a map.
pub fn info(cx: &mut Context, _: Args) -> Result {
    let (view, mut report) = (View::of(cx.server, false)?, Report::default());
    let slots = |is_up| {
        let shards = view.shards.iter().filter(|(_, nodes)| nodes[0].is_up == is_up);
        shards.map(|(slots, _)| slots.len()).sum::<usize>()
    };
    report.add("cluster_state", if view.epoch > 0 { "ok" } else { "fail" });
    report.add("cluster_slots_assigned", slots(true) + slots(false));
    report.add("cluster_slots_ok", slots(true));
    report.add("cluster_slots_pfail", 0);
    report.add("cluster_slots_fail", slots(false));
    report.add("cluster_known_nodes", view.shards.iter().map(|it| it.1.len()).sum::<usize>());
    report.add("cluster_size", view.shards.iter().filter(|it| !it.0.is_empty()).count());
    report.add("cluster_current_epoch", view.epoch);
    report.add("cluster_my_epoch", view.epoch);
    let state = latest_state(cx.server)?;
    let misplaced = state.map_or(0, |state| state.map.misplaced());
    report.add("cluster_slots_to_move", misplaced);
    let lost = state.map_or(0, |state| state.losses.without_keys.len());
    report.add("cluster_my_slots_lost", lost);
    cx.out.verbatim(report.0);
    Ok(())
}
