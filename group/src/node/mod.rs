//! The life of a Raft node: it opens its files, joins a group, and then runs these side by side.
//!
//! | Module | Does |
//! |---|---|
//! | `found` | Founds a group or joins one, before the others start |
//! | `lead` | Serves the engine as the leader, whenever this member is elected |
//! | `disks` | Has a leader refuse writes, or step aside, while disks are full or failing |
//! | `members` | Adds and removes members, and replaces those that have lost their files |
//! | `transfer` | Transfers the lead to another member |
//! | `time` | Agrees on the time with the others |
//! | `copy` | Keeps a member whose files are a copy from voting until that is safe |
//! | `recover` | Ends the groups that this one has replaced, and this one if it is replaced |
//! | `compaction` | Takes snapshots, and drops the log that they cover |
//! | `health` | Watches this member's disk, and lists its problems |
//! | `laggards` | Finds the members that fall ever further behind |
//! | `status` | Tells the engine and Sentinel clients how the group stands |

mod compaction;
mod copy;
mod disks;
mod found;
mod health;
mod laggards;
mod lead;
mod members;
mod recover;
mod settings;
mod status;
mod time;
mod transfer;
mod unproposed;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::pending;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use tokio::sync::{Mutex, mpsc, watch};
use tuttidb_engine::cluster::ShardCall;
use tuttidb_engine::{GroupChange, GroupEvent, GroupOrder, GroupStatus};

use crate::environment::{Environment, Network};
use crate::files::identity::Identity;
use crate::files::lineage::Successor;
use crate::files::log::RaftLog;
use crate::files::stamp::Provenance;
use crate::files::{self, GroupFiles};
use crate::machine::Machine;
use crate::net::client::RaftClientFactory;
use crate::net::server;
use crate::net::spares::SpareLinks;
use crate::runtime::{blocking, random, sleep, spawn};
use crate::shards::{self, Relay};
use crate::shared::{CopyState, Raft, Shared};
use crate::types::{StoredMembership, Types};
use time::Timekeeper;

pub use settings::check_settings;

// In election timeouts.
const SAVE_NOTES_INTERVAL: f64 = 10.0;
const HEARTBEAT_INTERVAL: f64 = 0.4;
const MIN_ELECTION_WAIT: f64 = 1.0;
const MAX_ELECTION_WAIT: f64 = 1.6;

/// The Raft node of a member that belongs to a group. Each submodule adds some of its tasks.
struct Node {
    shared: Arc<Shared>,
    raft: Raft,
    log: RaftLog,
    machine: Machine,
    spares: Arc<SpareLinks>,
    timekeeper: watch::Sender<Timekeeper>,
    /// True once the engine may serve: the group's time is known, or cannot be learned.
    knows_time: watch::Sender<bool>,
    /// Held while the membership changes.
    changing: Mutex<()>,
    /// The members that fall ever further behind this one, while it leads.
    laggards: watch::Sender<BTreeSet<u64>>,
}

/// Runs the node until it fails, and then tells the engine why. To stop the node, drop this future
/// and every task that it has spawned. `status` gets each status that the engine gets.
pub async fn run(
    env: Arc<Environment>,
    network: Arc<dyn Network>,
    mut orders: mpsc::UnboundedReceiver<GroupOrder>,
    status: watch::Sender<GroupStatus>,
) {
    let error = loop {
        if let Err(error) = start(&env, Arc::clone(&network), &mut orders, &status).await {
            break error;
        }
    };
    (env.tell)(GroupEvent::Failed(error.to_string()));
}

/// Returns `Ok` if the member is to start again, under a new id.
async fn start(
    env: &Arc<Environment>,
    network: Arc<dyn Network>,
    orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
    status: &watch::Sender<GroupStatus>,
) -> io::Result<()> {
    let (own, new_id) = (Arc::clone(env), random());
    let (identity, mut contents) = blocking(move || files::open(&own, new_id)).await?;
    let shared = Shared::new(Arc::clone(env), network, identity);
    if let Some(opened) = contents.take() {
        shared.lineage.send_replace(opened.lineage.clone());
        contents = Some(recover::leave_group_if_due(&shared, opened).await?);
    } else if !env.settings.group_recover.is_empty() {
        tracing::warn!("group-recover has no effect: this member has no group");
    }
    let own = Arc::clone(env);
    let ancestors = match contents {
        Some(_) => blocking(move || files::ancestors::read(&own)).await?,
        None => Vec::new(),
    };
    let first =
        GroupStatus { id: shared.id, group: shared.group(), ancestors, ..GroupStatus::default() };
    status::publish(&shared, status, first);
    // Look for data before answering any dialer, because a server with data must refuse to join a
    // group.
    let data = if contents.is_none() { found::import(&shared).await? } else { None };

    let live = async {
        let contents = match contents {
            Some(contents) => contents,
            None => {
                let may_found = data.is_some() && env.settings.group_members.is_empty();
                let has_files = shared.has_copy.load(Relaxed) || shared.has_data.load(Relaxed);
                let waiting = GroupStatus { may_found, has_files, ..status.borrow().clone() };
                status::publish(&shared, status, waiting);
                found::join_or_found(&shared, data, orders).await?;
                let env = Arc::clone(env);
                let contents = blocking(move || files::read_contents(&env)).await?;
                shared.lineage.send_replace(contents.lineage.clone());
                contents
            }
        };
        let (successor, is_unwritten) = serve(&shared, contents, orders, status).await?;
        let began_empty = shared.lineage().founding.is_some_and(|founding| !founding.had_data);
        let is_expendable = is_unwritten && began_empty && !shared.identity.borrow().has_others;
        retire(&shared, successor, is_expendable, orders, status).await
    };
    tokio::select! {
        biased;
        ended = live => ended,
        never = server::serve(&shared, |shared, link| Box::pin(shards::answer_all(shared, link))) => match never {},
    }
}

/// Runs Raft until another group has replaced this one. Returns that group, and whether this group
/// is known never to have taken a write.
async fn serve(
    shared: &Arc<Shared>,
    GroupFiles { index, writer, snapshot, mut notes, provenance, .. }: GroupFiles,
    orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
    status: &watch::Sender<GroupStatus>,
) -> io::Result<(Successor, bool)> {
    let env = &shared.env;
    let is_copy = provenance != Provenance::Original;
    if is_copy {
        shared.copy.send_replace(CopyState::Unknown { vouched: None });
    }
    notes.add_run(random());
    shared.notes.send_replace(notes);
    shared.save_notes().await?;
    shards::load_listing(shared, snapshot.is_some()).await?;
    let log = shared.log.get_or_init(|| RaftLog::new(Arc::clone(env), index));
    let machine = Machine::new(Arc::clone(env), snapshot);
    let tasks = async {
        let (config, spares) = (config(env, is_copy)?, Arc::<SpareLinks>::default());
        let clients = RaftClientFactory { shared: Arc::clone(shared), spares: Arc::clone(&spares) };
        let raft = Raft::new(shared.id, config, clients, log.clone(), machine.clone()).await;
        let raft = raft.map_err(status::raft_error)?;
        // The metrics show an empty membership until openraft has begun to take requests.
        raft.with_raft_state(|_| ())
            .await
            .map_err(|fatal| io::Error::other(status::describe_fatal(&fatal)))?;
        shared.raft.send_replace(Some(raft.clone()));
        let (knows_time, changing, laggards) = Default::default();
        let timekeeper = watch::Sender::new(Timekeeper::new(shared));
        let (shared, log, machine) = (Arc::clone(shared), log.clone(), machine.clone());
        let node =
            Node { shared, raft, log, machine, spares, timekeeper, knows_time, changing, laggards };
        Arc::new(node).run(orders, status).await
    };
    let until_replaced = async {
        let successor = tokio::select! {
            biased;
            successor = recover::save_lineage_until_replaced(shared) => successor,
            failed = tasks => match failed? {},
        };
        shared.leadership.send_replace(None);
        (env.tell)(GroupEvent::StepDown);
        if let Some(raft) = shared.raft.send_replace(None) {
            let _ = raft.shutdown().await;
        }
        Ok((successor, machine.is_unwritten(log.last())))
    };
    tokio::select! {
        biased;
        error = log.write_all(writer) => Err(io::Error::other(format!("cannot write the log: {error}"))),
        ended = until_replaced => ended,
    }
}

/// Makes a member of a replaced group refuse its clients for good. If the group held nothing
/// (`is_expendable`), this returns instead, and the member rejoins the other group under a new id.
async fn retire(
    shared: &Shared,
    successor: Successor,
    is_expendable: bool,
    orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
    status: &watch::Sender<GroupStatus>,
) -> io::Result<()> {
    let (env, lineage, new_id) = (Arc::clone(&shared.env), shared.lineage(), random());
    let Successor { group, address } = &successor;
    if is_expendable {
        tracing::warn!("this member belongs to the group {group:016x} after all, and rejoins it");
        let identity = Identity { is_rejoining: true, ..Identity::new(new_id) };
        return blocking(move || identity.save(&env).map(drop)).await;
    }
    tracing::error!(
        "the group {group:016x}, at {address}, has taken the place of this member's group, so it \
         serves nothing. Its files keep any writes that the other lacks. To join the other, move \
         its directory away, start it in an empty one, and send GROUP ADD"
    );
    status::publish(shared, status, recover::replaced_status(shared, &successor));
    (env.tell)(GroupEvent::Opened);
    blocking(move || lineage.save(&env)).await?;
    while let Some(order) = orders.recv().await {
        if let GroupOrder::Change(client, _) = order {
            let refusal = Err("this member's group has been replaced".into());
            (shared.env.tell)(GroupEvent::Changed(client, refusal));
        }
    }
    pending().await
}

/// A follower stands for election after 2.6 to 3.2 timeouts: the leader's lease, and its own wait.
fn config(env: &Environment, is_copy: bool) -> io::Result<Arc<Config>> {
    let millis = |count| env.timeouts(count).as_millis() as u64;
    let config = Config {
        heartbeat_interval: millis(HEARTBEAT_INTERVAL),
        election_timeout_min: millis(MIN_ELECTION_WAIT),
        election_timeout_max: millis(MAX_ELECTION_WAIT),
        enable_elect: !is_copy,
        // A member that was cut off must not depose a healthy leader when it returns.
        enable_pre_vote: Some(true),
        // With a probe interval, a leader would fall silent as soon as its lease ran out, so a
        // short pause would cost it the lead. `fall_silent_without_majority` waits longer.
        quorum_loss_probe_interval: None,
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
        orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
        status: &watch::Sender<GroupStatus>,
    ) -> io::Result<Infallible> {
        let (proposer, proposals) = mpsc::unbounded_channel();
        let confirmations = watch::Sender::default();
        let route = async {
            let mut relay = Relay::default();
            while let Some(order) = orders.recv().await {
                match order {
                    GroupOrder::Propose { leadership, effects } => {
                        _ = proposer.send((leadership, effects))
                    }
                    GroupOrder::Confirm { leadership, round } => {
                        _ = confirmations.send_replace(Some((leadership, round)))
                    }
                    GroupOrder::Compact => self.shared.compaction.notify_one(),
                    GroupOrder::Change(client, change) => {
                        let node = Arc::clone(self);
                        spawn(async move {
                            node.tell(GroupEvent::Changed(client, node.change(change).await))
                        });
                    }
                    GroupOrder::Forward { cluster, messages, to } => {
                        relay.forward(&self.shared, &ShardCall::Publish { cluster, messages }, &to);
                    }
                    GroupOrder::Priority(priority) => self.shared.priority.store(priority, Relaxed),
                    GroupOrder::CheckMap => self.shared.map_check.notify_one(),
                    GroupOrder::SaveError(error) => self.log.note_save_error(error),
                    GroupOrder::Start(_) => {}
                }
            }
        };
        let cause = tokio::select! {
            biased;
            () = route => "the engine has gone".into(),
            never = self.lead_whenever_elected(proposals, confirmations.subscribe()) => match never {},
            never = self.compact_when_asked() => match never {},
            never = self.watch_space() => match never {},
            never = self.list_problems() => match never {},
            never = self.fall_silent_without_majority() => match never {},
            never = self.keep_changing_members() => match never {},
            never = self.keep_time() => match never {},
            never = self.keep_saving_notes() => match never {},
            never = shards::keep_saving_listing(&self.shared) => match never {},
            never = recover::dial_replaced_groups(&self.shared) => match never {},
            failed = self.catch_up_if_copy() => return failed,
            cause = self.report_status(status) => cause,
        };
        Err(io::Error::other(format!("the Raft node has stopped: {cause}")))
    }

    async fn change(&self, change: GroupChange) -> Result<(), String> {
        match change {
            GroupChange::Found => Err("this server has a group".into()),
            GroupChange::Add(address) => self.while_leading(self.add(&address)).await,
            GroupChange::Remove(address) => {
                let outcome = self.while_leading(self.remove(&address)).await;
                // A leader that removes itself may lose the lead before it hears of its success.
                if address == self.shared.address() && self.is_voted_out() {
                    Ok(())
                } else {
                    outcome
                }
            }
            GroupChange::Transfer(address) => self.transfer(address.as_deref()).await,
        }
    }

    /// Saves the notes every few seconds if they have changed, and forgets members that have left.
    async fn keep_saving_notes(&self) -> Infallible {
        let mut saved = self.shared.notes.borrow().clone();
        loop {
            sleep(self.shared.env.timeouts(SAVE_NOTES_INTERVAL)).await;
            let membership = self.current_membership();
            let is_member = |id: &u64| membership.get_node(id).is_some();
            self.shared.notes.send_modify(|notes| notes.seen.retain(|id, _| is_member(id)));
            let notes = self.shared.notes.borrow().clone();
            if notes != saved && self.shared.save_notes().await.is_ok() {
                saved = notes;
            }
        }
    }

    /// Polls `attempt` every `delay` election timeouts, until it returns a value.
    async fn wait_until<T>(&self, delay: f64, attempt: impl Fn() -> Option<T>) -> T {
        loop {
            match attempt() {
                Some(found) => return found,
                None => sleep(self.shared.env.timeouts(delay)).await,
            }
        }
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    /// The latest membership as of the metrics.
    fn current_membership(&self) -> Arc<StoredMembership> {
        Arc::clone(&self.raft.metrics().borrow_watched().membership_config)
    }

    fn tell(&self, event: GroupEvent) {
        (self.shared.env.tell)(event);
    }
}
