//! The cluster as its clients see it. A shard's leader is shown as a master, and its followers as
//! replicas. A member knows its own shard first-hand, and the others from its copy of the map.

use std::fmt::Write;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{Error, Result};

use super::commands::enabled;
use super::record::own_roster;
use crate::server::Server;
use crate::settings::{Endpoint, EndpointType, Settings, split_address};
use crate::slots::{ShardMember, ShardState, SlotSet};
use crate::spec::{Args, Flags};
use crate::telemetry::InfoText;
use crate::transaction::Context;

struct ShownShard {
    slots: SlotSet,
    /// The leader comes first.
    members: Vec<ShardMember>,
}

struct Topology<'a> {
    shards: Vec<ShownShard>,
    own_id: u64,
    epoch: u64,
    settings: &'a Settings,
    is_tls: bool,
}

/// Redis's ids have 40 hex digits, and some clients insist on that.
fn long_id(id: u64) -> String {
    format!("{id:016x}").repeat(3)[..40].into()
}

impl<'a> Topology<'a> {
    fn of(server: &'a Server, is_tls: bool) -> Result<Self> {
        let (state, settings) = (latest_state(server)?, &server.settings);
        let own_id = own_id(server);
        let mut own_members = own_roster(server).map(|roster| roster.members);
        let mut shards = Vec::new();
        if let Some(state) = state {
            for shard in &state.map.shards {
                let members = own_members.take_if(|_| shard.id == state.id);
                let members = members.unwrap_or_else(|| shard.roster.members.clone());
                shards.push(ShownShard { slots: state.slots_of(shard.id), members });
            }
        }
        // A group that the map does not list is shown without slots, and so is a member without a group.
        let without_slots = |members| ShownShard { slots: SlotSet::default(), members };
        shards.extend(own_members.map(without_slots));
        if !shards.iter().flat_map(|shard| &shard.members).any(|member| member.id == own_id) {
            let (address, endpoint) = (settings.group_address.clone(), Endpoint::of(settings));
            shards.push(without_slots(vec![ShardMember {
                id: own_id,
                address,
                endpoint,
                is_up: true,
            }]));
        }
        let epoch = state.map_or(0, |state| state.map.version.epoch);
        Ok(Self { shards, own_id, epoch, settings, is_tls })
    }

    /// A member's line of CLUSTER NODES.
    fn line(&self, ShownShard { slots, members }: &ShownShard, index: usize) -> String {
        let ShardMember { id, address, endpoint, is_up } = &members[index];
        let (port, bus) =
            (endpoint.port_for(self.is_tls), split_address(address).map_or(0, |(_, port)| port));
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
            if index == 0 { "-".into() } else { long_id(members[0].id) },
            self.epoch,
            if is_up { "connected" } else { "disconnected" },
        );
        if index == 0 && !slots.is_empty() {
            let _ = write!(line, " {slots}");
        }
        line
    }

    /// A member's item of CLUSTER SLOTS.
    fn write_address(&self, out: &mut ReplyWriter, ShardMember { id, endpoint, .. }: &ShardMember) {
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
    fn write_member(&self, out: &mut ReplyWriter, member: &ShardMember, is_leader: bool) {
        let Endpoint { ip, hostname, port, tls_port } = &member.endpoint;
        let ports = [("port", *port), ("tls-port", *tls_port)];
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        out.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
        out.field("id").bulk(long_id(member.id));
        ports.for_each(|(field, port)| out.field(field).int(*port));
        out.field("ip").bulk(ip);
        out.field("endpoint").bulk(member.endpoint.host(self.settings).unwrap_or_default());
        if !hostname.is_empty() {
            out.field("hostname").bulk(hostname);
        }
        out.field("role").bulk(if is_leader { "master" } else { "replica" });
        out.field("replication-offset").int(0);
        out.field("health").bulk(if member.is_up { "online" } else { "fail" });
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
    server.log.member().map_or(0, |member| member.status.id)
}

pub fn my_id(cx: &mut Context, _: Args) -> Result {
    enabled(cx.server)?;
    cx.out.bulk(long_id(own_id(cx.server)));
    Ok(())
}

pub fn my_shard_id(cx: &mut Context, _: Args) -> Result {
    let listed = latest_state(cx.server)?.map(|state| state.id);
    let group = cx.server.log.member().and_then(|member| member.status.group);
    cx.out.bulk(long_id(listed.or(group).unwrap_or(own_id(cx.server))));
    Ok(())
}

pub fn slots(cx: &mut Context, _: Args) -> Result {
    let view = Topology::of(cx.server, cx.session.peer.is_tls)?;
    let mut ranges = Vec::new();
    for ShownShard { slots, members } in &view.shards {
        ranges.extend(slots.ranges().iter().map(|range| (range, members)));
    }
    ranges.sort_by_key(|(range, _)| range.start);
    cx.out.array(ranges.len());
    for (range, members) in ranges {
        let shown = members[..1].iter().chain(members[1..].iter().filter(|member| member.is_up));
        cx.out.array(2 + shown.clone().count());
        cx.out.int(range.start);
        cx.out.int(range.end - 1);
        shown.for_each(|member| view.write_address(cx.out, member));
    }
    Ok(())
}

pub fn shards(cx: &mut Context, _: Args) -> Result {
    let (view, out) = (Topology::of(cx.server, cx.session.peer.is_tls)?, &mut *cx.out);
    out.array(view.shards.len());
    for ShownShard { slots, members } in &view.shards {
        out.map(2);
        out.field("slots").array(2 * slots.ranges().len());
        slots
            .ranges()
            .iter()
            .flat_map(|range| [range.start, range.end - 1])
            .for_each(|slot| out.int(slot));
        out.field("nodes").array(members.len());
        members
            .iter()
            .enumerate()
            .for_each(|(index, member)| view.write_member(out, member, index == 0));
    }
    Ok(())
}

pub fn nodes(cx: &mut Context, _: Args) -> Result {
    let view = Topology::of(cx.server, cx.session.peer.is_tls)?;
    let mut text = String::new();
    for shard in &view.shards {
        text.extend((0..shard.members.len()).map(|index| view.line(shard, index) + "\n"));
    }
    cx.out.verbatim(text);
    Ok(())
}

pub fn replicas(cx: &mut Context, args: Args) -> Result {
    let view = Topology::of(cx.server, cx.session.peer.is_tls)?;
    let is_named = |member: &ShardMember| long_id(member.id).as_bytes() == args[2];
    match view
        .shards
        .iter()
        .find_map(|shard| Some((shard, shard.members.iter().position(is_named)?)))
    {
        None => {
            return Err(Error::quoting(
                "ERR Unknown node ",
                &args[2][..args[2].len().min(128)],
                "",
            ));
        }
        Some((_, 1..)) => return Err(Error::new("ERR The specified node is not a master")),
        Some((shard, 0)) => {
            cx.out.bulks((1..shard.members.len()).map(|index| view.line(shard, index)))
        }
    }
    Ok(())
}

/// Shards serve their slots whatever becomes of the others, so the state is `ok` once there is a map.
pub fn info(cx: &mut Context, _: Args) -> Result {
    let (view, mut report) = (Topology::of(cx.server, false)?, InfoText::default());
    let slots = |is_up| {
        let shards = view.shards.iter().filter(|shard| shard.members[0].is_up == is_up);
        shards.map(|shard| shard.slots.len()).sum::<usize>()
    };
    report.add("cluster_state", if view.epoch > 0 { "ok" } else { "fail" });
    report.add("cluster_slots_assigned", slots(true) + slots(false));
    report.add("cluster_slots_ok", slots(true));
    report.add("cluster_slots_pfail", 0);
    report.add("cluster_slots_fail", slots(false));
    report.add(
        "cluster_known_nodes",
        view.shards.iter().map(|shard| shard.members.len()).sum::<usize>(),
    );
    report.add("cluster_size", view.shards.iter().filter(|shard| !shard.slots.is_empty()).count());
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
