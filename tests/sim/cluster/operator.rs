//! The operator of a cluster. It sends what `tuttidb-cluster` sends, changes its mind while slots are
//! on their way, and at the end checks that every key is in one place.

use std::cell::Cell;
use std::collections::BTreeSet;

use tuttidb_engine::cluster::{Description, MapChange, ToolRequest};
use tuttidb_engine::slots::{Map, ShardId, decode, encode};
use tuttidb_proto::Reply;

use super::clients::{TAGS, numbers};
use super::{Cluster, ledger};
use crate::checker::{self, Lists};
use crate::connection::Connection;
use crate::operator::until_on;
use crate::time::{MILLISECOND, SECOND, below, note, now, one_in, random, sleep};
use crate::workload::{items, number, text};

pub struct Operator<'a> {
    cluster: &'a Cluster,
    is_busy: Cell<bool>,
}

fn is_settled() -> bool {
    ledger::with_map(|map| map.misplaced() == 0 && map.moves.is_empty()) == Some(true)
}

async fn control(
    connection: &mut Connection,
    control: &ToolRequest,
) -> Option<Result<Map, String>> {
    match connection.call_words(&[b"CLUSTER", b"CONTROL", &encode(control)]).await? {
        Reply::Bulk(map) => Some(Ok(decode(&map).unwrap())),
        error => Some(Err(text(&error).to_string())).filter(|_| text(&error).starts_with("ERR")),
    }
}

impl<'a> Operator<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, is_busy: Cell::new(true) }
    }

    async fn on_leader<T>(
        &self,
        shard: usize,
        what: &str,
        attempt: impl AsyncFn(&mut Connection) -> Option<T>,
    ) -> T {
        until_on(
            &self.cluster.world,
            || self.cluster.leader(shard),
            what,
            30 * MILLISECOND,
            attempt,
        )
        .await
    }

    async fn inspect(&self, shard: usize) -> Description {
        let inspect = async |it: &mut Connection| {
            let Reply::Bulk(bytes) = it.call(&["CLUSTER INSPECT"]).await? else { return None };
            Some(decode::<Description>(&bytes).unwrap())
                .filter(|it| it.is_leader && it.roster.is_some())
        };
        self.on_leader(shard, "it has a leader", inspect).await
    }

    /// Tries every shard in turn, so a change often reaches one that no longer keeps the map.
    async fn change(&self, change: MapChange) -> Result<Map, String> {
        note("change of the map", format_args!("{change:?}"));
        let (next, change) = (Cell::new(0), ToolRequest::Change(change));
        let machine =
            || self.cluster.leader(next.replace(next.get() + 1) % self.cluster.shards.len());
        let send = async |it: &mut Connection| {
            control(it, &change)
                .await
                .filter(|it| it.as_ref().err().is_none_or(|it| !it.contains("no cluster")))
        };
        until_on(&self.cluster.world, machine, "the map changes", 20 * MILLISECOND, send).await
    }

    async fn id_of(&self, shard: usize) -> ShardId {
        self.inspect(shard).await.group.unwrap()
    }

    async fn add(&self, shard: usize) {
        let roster = self.inspect(shard).await.roster.unwrap();
        let id = roster.group;
        let join = ToolRequest::Join(id, self.change(MapChange::Add(id, roster)).await.unwrap());
        self.on_leader(shard, "it joins", async |it| control(it, &join).await).await.unwrap();
    }

    /// Leaves the first shard with every slot, and with keys all over them.
    pub async fn create(&self) {
        self.on_leader(0, "it founds a cluster", async |it| control(it, &ToolRequest::Found).await)
            .await
            .unwrap();
        let keys: Vec<String> = (0..12).map(|_| format!("key{}", random(0..1_000_000))).collect();
        let requests: Vec<String> = keys.iter().map(|key| format!("SET {key} 1")).collect();
        let write = async |it: &mut Connection| {
            matches!(it.call(&requests).await?, Reply::Status(_)).then_some(())
        };
        self.on_leader(0, "it takes writes", write).await;
        for shard in 1..self.cluster.shards.len() {
            self.add(shard).await;
        }
        let mut history = self.cluster.history.borrow_mut();
        history.lasting_keys.extend(keys);
        history.has_begun = true;
    }

    pub async fn keep_slots_moving(&self) {
        let is_storm = || self.cluster.world.is_storm.get();
        while !self.cluster.history.borrow().has_begun {
            ledger::next_step(20 * MILLISECOND).await;
        }
        // Only so many rounds, because the storm may be long and quiet.
        for round in (0..4).take_while(|_| is_storm()) {
            let shard = below(self.cluster.shards.len());
            let (id, is_drain) = (self.id_of(shard).await, round % 2 == 1);
            if !is_drain {
                for shard in (0..self.cluster.shards.len()).filter(|_| round > 0) {
                    self.add(shard).await;
                }
            }
            // A late copy of an earlier change may have made this the last shard.
            let _ =
                self.change(if is_drain { MapChange::Drain(id) } else { MapChange::Balance }).await;
            let gives_up_at =
                now() + if one_in(3) { random(0..300 * MILLISECOND) } else { 10 * SECOND };
            while !is_settled() && now() < gives_up_at && is_storm() {
                ledger::next_step(100 * MILLISECOND).await;
            }
            if one_in(6) {
                self.change(MapChange::Cancel).await.unwrap();
            }
            if is_drain && one_in(2) && self.change(MapChange::Remove(id)).await.is_ok() {
                note("shard removed", shard);
            }
        }
        self.is_busy.set(false);
    }

    pub async fn check_recovery(&self) {
        // Over a slow link, a move takes several times as long to send a storm's writes as the storm took.
        let is_slow = self.cluster.world.machines[0].interface.speed.get().is_some();
        let deadline = now() + if is_slow { 120 * SECOND } else { 40 * SECOND };
        while self.is_busy.get() || self.cluster.history.borrow().active > 0 || !is_settled() {
            assert!(
                now() < deadline,
                "the slots do not settle: {:?}",
                ledger::with_map(Map::clone)
            );
            sleep(20 * MILLISECOND).await;
        }
        // A request that was given up may still arrive, and write or move something. So the data is
        // read until it has stood still.
        let mut before = None;
        let (keys, tags) = loop {
            let version = ledger::with_map(|map| map.version.epoch);
            let found = (self.read_keys().await, self.read_tags().await);
            let is_still = is_settled() && ledger::with_map(|map| map.version.epoch) == version;
            if is_still && before.as_ref() == Some(&found) {
                break found;
            }
            assert!(now() < deadline, "the data does not stand still");
            before = Some(found).filter(|_| is_still);
        };
        self.check_data(&keys, &tags);
    }

    /// The keys of each shard, once all its members agree on them.
    async fn read_keys(&self) -> Vec<BTreeSet<String>> {
        let read = async |it: &mut Connection| {
            let keys = it.call(&["KEYS *"]).await.filter(|it| !matches!(it, Reply::Error(_)))?;
            let keys = items(&keys).iter().map(|key| text(key).to_string());
            // A lease that nobody knows to last may expire, and by each member's own clock.
            let lasting = &self.cluster.history.borrow().lasting_keys;
            Some(
                keys.filter(|key| !key.contains("lease") || lasting.contains(key))
                    .collect::<BTreeSet<_>>(),
            )
        };
        let (world, mut all) = (&self.cluster.world, Vec::new());
        for (shard, machines) in self.cluster.shards.iter().enumerate() {
            let agree = async |it: &mut Connection| {
                let keys = read(it).await?;
                for machine in machines.clone().filter(|machine| *machine != it.machine) {
                    (read(&mut Connection::open(world, machine)?).await? == keys).then_some(())?;
                }
                Some(keys)
            };
            all.push(self.on_leader(shard, "its members have the same keys", agree).await);
        }
        all
    }

    /// For each tag: its list, the jobs that have been taken and those that wait, and its count.
    async fn read_tags(&self) -> Vec<Vec<Reply>> {
        let mut all = Vec::new();
        for tag in 0..TAGS {
            let lists = ["log", "done", "jobs"].map(|list| format!("LRANGE {{{tag}}}{list} 0 -1"));
            let requests =
                [&["MULTI".into()], &lists[..], &[format!("GET {{{tag}}}count"), "EXEC".into()]]
                    .concat();
            let owns =
                |shard: &usize| ledger::owned_by(*shard).contains_key(tag.to_string().as_bytes());
            let machine =
                || self.cluster.leader((0..self.cluster.shards.len()).find(owns).unwrap_or(0));
            let read = async |it: &mut Connection| match it.call(&requests).await? {
                Reply::Array(replies) => Some(replies),
                _ => None,
            };
            all.push(
                until_on(&self.cluster.world, machine, "a slot is served", 30 * MILLISECOND, read)
                    .await,
            );
        }
        all
    }

    fn check_data(&self, shards: &[BTreeSet<String>], tags: &[Vec<Reply>]) {
        let (history, mut keys) = (self.cluster.history.borrow(), BTreeSet::new());
        for key in shards.iter().flatten() {
            assert!(keys.insert(key.clone()), "two shards have {key}");
        }
        history.lasting_keys.iter().for_each(|key| assert!(keys.contains(key), "{key} is lost"));
        let (mut lists, mut taken, mut created) = (Lists::new(), BTreeSet::new(), BTreeSet::new());
        for (tag, replies) in (0..).zip(tags) {
            let [log, done, jobs] = [0, 1, 2].map(|list| numbers(&replies[list]));
            let queued = log.iter().filter(|id| history.producers.contains(id));
            assert!(queued.eq(done.iter().chain(&jobs)), "a job of {tag} is lost or doubled");
            assert_eq!(number(&replies[3]), log.len() as i64, "half a transaction shows in {tag}");
            let creators = log.iter().filter(|id| history.creators.contains(id));
            created.extend(creators.map(|id| format!("{{{tag}}}key{id}")));
            taken.extend(done);
            lists.insert(tag, log);
        }
        assert!(
            created.iter().eq(keys.iter().filter(|key| key.contains("}key"))),
            "a key is lost or extra"
        );
        history
            .taken_jobs
            .iter()
            .for_each(|job| assert!(taken.remove(job), "job {job} is not taken once"));
        checker::check(&history.records, &lists).unwrap_or_else(|violation| panic!("{violation}"));
    }
}
