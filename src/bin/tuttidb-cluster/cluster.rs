//! The tool's copy of the slot map, and how it finds each shard's leader. The keeper is the shard
//! that decides changes to the map.

use std::time::Duration;

use tuttidb_engine::cluster::{Description, MapChange, ToolRequest};
use tuttidb_engine::slots::{Map, ShardId};

use crate::Result;
use crate::client::{Attempt, Failure, retry};
use crate::options::Options;

pub struct Cluster<'a> {
    pub options: &'a Options,
    pub map: Map,
}

impl<'a> Cluster<'a> {
    /// Takes the map from a member, and then from the keeper if that can be reached.
    pub async fn find(options: &'a Options, any: &str) -> Result<Self> {
        let state = options.inspect_with_retry(any).await?.state;
        let state = state.ok_or(format!("{any} is in no cluster; use `create` or `add` first"))?;
        let mut cluster = Self { options, map: state.map };
        let _ = cluster.keeper().await;
        Ok(cluster)
    }

    /// The addresses of a shard's members.
    pub fn members(&self, id: ShardId) -> Vec<String> {
        let nodes = self.map.shard(id).into_iter().flat_map(|shard| &shard.roster.members);
        nodes.map(|node| self.options.address_of(node)).collect()
    }

    /// The name of a shard in messages: its leader's address, or else its id.
    pub fn name(&self, id: ShardId) -> String {
        let leader = self.map.shard(id).map(|shard| shard.roster.leader());
        leader.map_or(format!("{id:016x}"), |leader| self.options.address_of(leader))
    }

    pub fn is_member_of(&self, id: ShardId, found: &Description) -> bool {
        found
            .state
            .as_ref()
            .is_some_and(|state| (state.id, state.map.cluster) == (id, self.map.cluster))
    }

    /// Finds a shard's leader, and takes its map if that is later.
    pub async fn leader(&mut self, id: ShardId) -> Attempt<(String, Description)> {
        self.map.shard(id).ok_or(Failure::Transient("the shard has been removed".into()))?;
        let (address, found) = self.options.leader_of(&self.members(id)).await?;
        let Some(state) = found.state.as_ref().filter(|_| self.is_member_of(id, &found)) else {
            return Err(Failure::Final(format!(
                "{address} is listed as a shard, but has not joined the cluster. If `add` was \
                 interrupted, run it again. If the shard has lost its files, use `remove --lost`"
            )));
        };
        // Take the keeper's map even if it is older: ours may come from an earlier leader that
        // failed to commit it.
        if state.map.version > self.map.version || id == self.map.keeper && id == state.map.keeper {
            self.map = state.map.clone();
        }
        Ok((address, found))
    }

    /// Brings the map up to date, and returns the address of the keeper's leader.
    pub async fn keeper(&mut self) -> Attempt<String> {
        let keeper = self.map.keeper;
        match self.leader(keeper).await {
            Ok((_, found))
                if found.state.as_ref().is_some_and(|state| state.map.keeper != keeper) =>
            {
                Err(Failure::Transient("the map is passing to another shard".into()))
            }
            Ok((address, _)) => Ok(address),
            // Another shard may know of a later keeper.
            Err(failure) => {
                for id in self.shard_ids().into_iter().filter(|id| *id != keeper).take(3) {
                    let _ = self.leader(id).await;
                }
                Err(if self.map.keeper == keeper {
                    failure
                } else {
                    Failure::Transient(failure.into())
                })
            }
        }
    }

    pub fn shard_ids(&self) -> Vec<ShardId> {
        self.map.shards.iter().map(|shard| shard.id).collect()
    }

    pub async fn change(&mut self, change: MapChange) -> Result {
        let (options, control) = (self.options, ToolRequest::Change(change));
        let send = async || options.control(&self.keeper().await?, &control).await;
        self.map = retry(options.timeout, send).await?;
        Ok(())
    }

    /// Fails unless every shard but those in `except` has a leader, because slots may be sent to any of them.
    pub async fn check_shards(&mut self, except: &[ShardId]) -> Result {
        for id in self.shard_ids().into_iter().filter(|id| !except.contains(id)) {
            let time_limit = self.options.timeout;
            let check = async || match self.leader(id).await {
                // The map may have an old address for it, or may no longer list it.
                Err(Failure::Transient(cause)) => {
                    let _ = self.keeper().await;
                    self.map.shard(id).map_or(Ok(()), |_| Err(Failure::Transient(cause)))
                }
                found => found.map(drop),
            };
            retry(time_limit, check).await?;
        }
        Ok(())
    }

    /// Waits up to ten seconds until every reachable member has this map, so that a client or a check
    /// that runs after the tool sees the same map on each.
    pub async fn wait_for_members(&self, also: &[String]) {
        let listed = self.map.shards.iter().flat_map(|shard| &shard.roster.members);
        let listed = listed.filter(|node| node.is_up).map(|node| self.options.address_of(node));
        let mut behind: Vec<String> = listed.chain(also.iter().cloned()).collect();
        let check = async || {
            while let Some(address) = behind.last() {
                let state = self.options.inspect(address).await.map(|found| found.state);
                if state.is_ok_and(|state| {
                    state.is_none_or(|state| state.map.version < self.map.version)
                }) {
                    return Err(Failure::Transient(String::new()));
                }
                behind.pop();
            }
            Ok(())
        };
        let _ = retry(Duration::from_secs(10), check).await;
    }
}
