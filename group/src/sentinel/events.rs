//! The events that a Sentinel would publish as the group changes.
//!
//! Clients differ in what they listen for. ioredis wants `+switch-master`, while node-redis looks at the
//! group again on `+slave`, `+sdown` and their like.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupStatus, MemberStatus};

use super::view::{Address, View};
use crate::runtime::{Instant, now};

/// After this many election timeouts without a leader, the last one counts as down even if it answers.
const LEADERLESS_TIMEOUTS: u32 = 4;

/// A channel and a message.
pub type SentinelEvent = (&'static str, String);

/// Whether each replica or Sentinel is up, by the words that name it in an event.
type Instances = BTreeMap<String, bool>;

/// What one client has been told about the group so far.
#[derive(Default)]
pub struct Announced {
    /// The last leader that this member has known.
    pub leader: Option<Address>,
    is_leader_down: bool,
    /// When the leader is to count as down, while there is none.
    pub deadline: Option<Instant>,
    replicas: Instances,
    sentinels: Instances,
    /// The leader's id and the members at the last update.
    seen: (Option<u64>, Vec<MemberStatus>),
}

impl Announced {
    /// Whether there is nothing to announce. Unlike [`Self::update`], this allocates nothing.
    pub fn is_current(&self, status: &GroupStatus) -> bool {
        fn facts(member: &MemberStatus) -> impl PartialEq {
            (member.id, &member.client_address, member.sentinel_port, member.is_voter, member.is_up)
        }
        let (leader, members) = &self.seen;
        self.deadline.is_none()
            && *leader == status.leader
            && members.iter().map(facts).eq(status.members.iter().map(facts))
    }

    /// Catches up with `status`, and returns the events that say what has changed.
    pub fn update(&mut self, settings: &Settings, status: &GroupStatus) -> Vec<SentinelEvent> {
        self.seen = (status.leader, status.members.clone());
        let (name, mut events) = (&settings.group_name, Vec::new());
        let view = View { settings, status, last_leader: None };
        let current = view.leader().and_then(|leader| leader.client_address.as_ref());
        let wait = Duration::from_millis(settings.group_election_timeout) * LEADERLESS_TIMEOUTS;
        let deadline = self.deadline.unwrap_or_else(|| now() + wait);

        if let Some(last @ (host, port)) = &self.leader {
            let is_replaced = current.is_some_and(|current| current != last);
            let has_failed = !status
                .members
                .iter()
                .any(|member| member.is_up && member.client_address.as_ref() == Some(last));
            let is_down = current != Some(last)
                && (self.is_leader_down || has_failed || !is_replaced && now() >= deadline);
            if mem::replace(&mut self.is_leader_down, is_down) != is_down {
                let (master, quorum) = (format!("master {name} {host} {port}"), view.quorum());
                events.extend(match is_down {
                    true => [
                        ("+sdown", master.clone()),
                        ("+odown", format!("{master} #quorum {quorum}/{quorum}")),
                    ],
                    false => [("-sdown", master.clone()), ("-odown", master)],
                });
            }
        }
        let awaits_leader = current.is_none() && self.leader.is_some() && !self.is_leader_down;
        self.deadline = awaits_leader.then_some(deadline);

        if let Some(new) = current.filter(|new| self.leader.as_ref() != Some(new)) {
            let old = self.leader.replace(new.clone()).unwrap_or_else(|| new.clone());
            let text = format!("{name} {} {} {} {}", old.0, old.1, new.0, new.1);
            events.push(("+switch-master", text));
            self.is_leader_down = false;
            self.replicas.clear();
        }

        let Some(leader @ (host, port)) = &self.leader else { return events };
        let master = format!("@ {name} {host} {port}");
        let replicas = view.replicas().filter_map(|replica| {
            let (host, port) =
                replica.client_address.as_ref().filter(|address| *address != leader)?;
            Some((format!("slave {host}:{port} {host} {port}"), replica.is_up))
        });
        update_instances(&mut self.replicas, replicas.collect(), "+slave", &master, &mut events);
        let sentinels = view.sentinels().filter_map(|other| {
            let (host, _) = other.client_address.as_ref()?;
            Some((
                format!("sentinel {:040x} {host} {}", other.id, other.sentinel_port),
                other.is_up,
            ))
        });
        update_instances(
            &mut self.sentinels,
            sentinels.collect(),
            "+sentinel",
            &master,
            &mut events,
        );
        events
    }
}

/// An instance that has left the group is announced as down, because a Sentinel has no event for that.
fn update_instances(
    known: &mut Instances,
    current: Instances,
    on_arrival: &'static str,
    master: &str,
    events: &mut Vec<SentinelEvent>,
) {
    for (instance, is_up) in &current {
        let was_up = known.remove(instance);
        if was_up.is_none() {
            events.push((on_arrival, format!("{instance} {master}")));
        }
        if was_up.unwrap_or(true) != *is_up {
            events.push((if *is_up { "-sdown" } else { "+sdown" }, format!("{instance} {master}")));
        }
    }
    let gone = mem::replace(known, current).into_iter().filter(|(_, was_up)| *was_up);
    events.extend(gone.map(|(instance, _)| ("+sdown", format!("{instance} {master}"))));
}
