//! The life of a Raft node: it opens its files, joins a group, and then runs these side by side.
//!
//! | Module | Does |
//! |---|---|
//! | `lead` | Serves the engine as the leader, whenever this member is that |
//! | `members` | Adds and removes members, and replaces those that have lost their files |
//! | `transfer` | Hands the lead over |
//! | `status` | Tells the engine and Sentinel clients how the group stands |

mod found;
mod lead;
mod members;
mod settings;
mod status;
mod transfer;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::async_runtime::WatchReceiver;
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use tokio::sync::{Mutex, Notify, mpsc, watch};
use tuttidb_engine::{GroupChange, GroupEvent, GroupOrder, GroupStatus, Tenure};

use crate::cluster::{self, Relay};
use crate::files::log::Log;
use crate::files::{self, Contents};
use crate::host::{Host, Network};
use crate::machine::Machine;
use crate::member::{Member, Raft};
use crate::net::client::Clients;
use crate::net::server;
use crate::runtime::{blocking, random, spawn};
use crate::types::Types;

pub use settings::check_settings;

/// A member that belongs to a group.
struct Node {
    member: Arc<Member>,
    raft: Raft,
    log: Log,
    machine: Machine,
    /// Set while the engine serves as the leader.
    tenure: watch::Sender<Option<Tenure>>,
    /// Held while the membership changes.
    changing: Mutex<()>,
}

/// Runs the node until it fails, which it tells the engine. To stop it, drop this and every task
/// that it has spawned. `status` gets what the engine gets.
pub async fn run(
    host: Arc<Host>,
    network: Arc<dyn Network>,
    orders: mpsc::UnboundedReceiver<GroupOrder>,
    status: watch::Sender<GroupStatus>,
) {
    let error = start(Arc::clone(&host), network, orders, status).await.unwrap_err();
    (host.tell)(GroupEvent::Failed(error.to_string()));
}

async fn start(
    host: Arc<Host>,
    network: Arc<dyn Network>,
    mut orders: mpsc::UnboundedReceiver<GroupOrder>,
    status: watch::Sender<GroupStatus>,
) -> io::Result<Infallible> {
    let (own, new_id, new_group) = (Arc::clone(&host), random(), random());
    let open = move || found::recover_if_asked(&own, files::open(&own, new_id)?, new_group);
    let (identity, contents) = blocking(open).await?;
    let member = Member::new(Arc::clone(&host), network, identity);
    let first = GroupStatus { id: member.id, group: member.group(), ..GroupStatus::default() };
    status::publish(&member, &status, first);
    // Nobody may make it join before this is known.
    let data = if contents.is_none() { found::import(&member).await? } else { None };

    let live = async {
        let contents = match contents {
            Some(contents) => contents,
            None => {
                let may_found = data.is_some() && host.settings.group_members.is_empty();
                let has_files = member.has_copy.load(Relaxed) || member.has_data.load(Relaxed);
                let waiting = GroupStatus { may_found, has_files, ..status.borrow().clone() };
                status::publish(&member, &status, waiting);
                found::join_or_found(&member, data, &mut orders).await?;
                let host = Arc::clone(&host);
                blocking(move || files::read_contents(&host)).await?
            }
        };
        serve(&member, contents, orders, &status).await
    };
    tokio::select! {
        biased;
        failed = live => failed,
        never = server::serve(&member, |member, link| Box::pin(cluster::answer_all(member, link))) => match never {},
    }
}

async fn serve(
    member: &Arc<Member>,
    Contents { index, writer, snapshot }: Contents,
    orders: mpsc::UnboundedReceiver<GroupOrder>,
    status: &watch::Sender<GroupStatus>,
) -> io::Result<Infallible> {
    let host = &member.host;
    let (log, machine) =
        (Log::new(Arc::clone(host), index), Machine::new(Arc::clone(host), snapshot));
    let tasks = async {
        let clients = Clients(Arc::clone(member));
        let raft = Raft::new(member.id, config(host)?, clients, log.clone(), machine.clone()).await;
        let raft = raft.map_err(io::Error::other)?;
        member.raft.send_replace(Some(raft.clone()));
        let (tenure, changing) = Default::default();
        let node = Arc::new(Node {
            member: Arc::clone(member),
            raft,
            log: log.clone(),
            machine,
            tenure,
            changing,
        });
        node.run(orders, status).await
    };
    tokio::select! {
        biased;
        error = log.write_all(writer) => Err(io::Error::other(format!("cannot write the log: {error}"))),
        failed = tasks => failed,
    }
}

/// A follower stands for election after 2.6 to 3.2 timeouts: the leader's lease, and its own wait.
fn config(host: &Host) -> io::Result<Arc<Config>> {
    let millis = |count| host.timeouts(count).as_millis() as u64;
    let config = Config {
        heartbeat_interval: millis(0.4),
        election_timeout_min: millis(1.0),
        election_timeout_max: millis(1.6),
        // A member that was cut off must not depose a healthy leader when it returns.
        enable_pre_vote: Some(true),
        // A leader that cannot hear its followers must fall silent, or they would never elect another.
        quorum_loss_probe_interval: Some(millis(8.0)),
        // A leader sends entries before it has synced them, so after a crash its term must be over.
        enable_leader_restore: Some(false),
        // A member that was restored from a copy of its disk gets the entries again.
        allow_log_reversion: Some(true),
        // The log is compacted and purged by its size, which openraft does not know.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        max_payload_entries: 4096,
        ..Config::default()
    };
    Ok(Arc::new(config.validate().map_err(io::Error::other)?))
}

impl Node {
    async fn run(
        self: &Arc<Self>,
        mut orders: mpsc::UnboundedReceiver<GroupOrder>,
        status: &watch::Sender<GroupStatus>,
    ) -> io::Result<Infallible> {
        let (proposer, proposals) = mpsc::unbounded_channel();
        let (confirmations, compactions) = (watch::Sender::default(), Notify::new());
        let route = async {
            let mut relay = Relay::default();
            while let Some(order) = orders.recv().await {
                match order {
                    GroupOrder::Propose { tenure, effects } => _ = proposer.send((tenure, effects)),
                    GroupOrder::Confirm { tenure, round } => {
                        _ = confirmations.send_replace(Some((tenure, round)))
                    }
                    GroupOrder::Compact => compactions.notify_one(),
                    GroupOrder::Change(client, change) => {
                        let node = Arc::clone(self);
                        spawn(async move {
                            node.tell(GroupEvent::Changed(client, node.change(change).await))
                        });
                    }
                    GroupOrder::Forward { call, to } => relay.forward(&self.member, &call, &to),
                    GroupOrder::Start(_) | GroupOrder::Found => {}
                }
            }
        };
        let cause = tokio::select! {
            biased;
            () = route => "the engine has gone".into(),
            never = self.lead_whenever_elected(proposals, confirmations.subscribe()) => match never {},
            never = self.compact_when_asked(&compactions) => match never {},
            never = self.keep_members() => match never {},
            cause = self.report_status(status) => cause,
        };
        Err(io::Error::other(format!("the Raft node has stopped: {cause}")))
    }

    async fn change(&self, change: GroupChange) -> Result<(), String> {
        match change {
            GroupChange::Add(address) => self.while_leading(self.add(&address)).await,
            GroupChange::Remove(address) => {
                let outcome = self.while_leading(self.remove(&address)).await;
                // A leader that removes itself may lose the lead before it hears of its success.
                if address == self.member.address() && self.is_voted_out() {
                    Ok(())
                } else {
                    outcome
                }
            }
            GroupChange::Transfer(address) => self.transfer(address.as_deref()).await,
        }
    }

    async fn compact_when_asked(&self, asked: &Notify) -> Infallible {
        let mut purged_for = None;
        loop {
            let mut snapshots = self.raft.watch_snapshot_progress();
            tokio::select! {
                biased;
                Ok(last) = snapshots.wait_until(move |last| *last != purged_for) => {
                    purged_for = last;
                    if let Some(last) = purged_for.and_then(|it| self.log.last_to_purge(it.index)) {
                        let _ = self.raft.trigger().purge_log(last).await;
                    }
                }
                () = asked.notified() => drop(self.raft.trigger().snapshot().await),
            }
        }
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    fn tell(&self, event: GroupEvent) {
        (self.member.host.tell)(event);
    }
}
