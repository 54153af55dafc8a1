//! `create` and `add`: makes groups of empty servers, and shards of the groups.

use std::collections::BTreeSet;

use tuttidb_engine::cluster::{Description, MapChange, ToolRequest};
use tuttidb_engine::settings::split_address;

use crate::client::{Attempt, Failure, retry};
use crate::cluster::Cluster;
use crate::options::Options;
use crate::progress::wait_for_moves;
use crate::{Result, say};

/// A server that was named on the command line.
struct Server {
    address: String,
    found: Description,
}

impl Server {
    fn host(&self) -> Option<&str> {
        split_address(&self.address).map(|(host, _)| host)
    }

    fn cluster(&self) -> Option<u64> {
        self.found.state.as_ref().filter(|state| state.is_listed()).map(|state| state.map.cluster)
    }

    fn check_empty(&self) -> Result {
        let Self { address, found } = self;
        match found.keys {
            0 if found.has_files => {
                Err(format!("{address} has data in its directory; it must be empty"))
            }
            0 => Ok(()),
            keys if self.cluster().is_some() => Err(format!(
                "{address} has data, {keys} keys, in a cluster. To enlarge that, use `add` and `rebalance`"
            )),
            keys => Err(format!("{address} has data, {keys} keys; it must be empty")),
        }
    }
}

pub async fn create(options: &Options, addresses: &[String], replicas: usize) -> Result {
    let groups = plan_groups(options, addresses, replicas).await?;
    // If an earlier run has joined every server, clients may have written since, so allow data.
    if !groups.iter().flatten().all(|server| server.cluster().is_some()) {
        groups.iter().flatten().try_for_each(Server::check_empty)?;
    }
    // An earlier run may have founded the cluster. If so, its map lists only the named servers.
    let states = || groups.iter().flatten().filter_map(|server| server.found.state.as_ref());
    let is_named = |id| states().any(|state| state.id == id);
    for server in groups.iter().flatten().filter(|server| server.cluster().is_some()) {
        let mut shards = server.found.state.iter().flat_map(|state| &state.map.shards);
        let is_known =
            |id| is_named(id) || groups.iter().any(|group| group[0].found.group == Some(id));
        if server.cluster() != groups[0][0].cluster() || !shards.all(|shard| is_known(shard.id)) {
            return Err(format!("{} is in another cluster", server.address));
        }
    }

    // Forming the groups is slow, so do it first: clients can write as soon as the cluster is founded.
    for group in &groups[1..] {
        form_group(options, group).await?;
    }
    let first = form_group(options, &groups[0]).await?;
    let found =
        async || options.control(&options.leader_of(&first).await?.0, &ToolRequest::Found).await;
    let mut cluster = Cluster { options, map: retry(options.timeout, found).await? };
    for group in &groups {
        add_shard(&mut cluster, group).await?;
    }
    cluster.change(MapChange::Balance).await?;
    wait_for_moves(&mut cluster).await?;
    say!("The cluster is ready. Clients can connect to {}.", addresses[0]);
    Ok(())
}

pub async fn add(options: &Options, any: &str, new: &[String]) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let groups = plan_groups(options, new, options.replicas.unwrap_or(0)).await?;
    for server in
        groups.iter().flatten().filter(|server| server.cluster() != Some(cluster.map.cluster))
    {
        server.check_empty()?;
        if server.cluster().is_some() {
            return Err(format!("{} is in another cluster", server.address));
        }
    }
    for group in &groups {
        add_shard(&mut cluster, group).await?;
    }
    cluster.wait_for_members(&[]).await;
    say!("To spread the slots, run: tuttidb-cluster rebalance {any}");
    Ok(())
}

/// The first servers lead the groups. Each of the others goes to the group with the fewest members on
/// its host, and then to the smallest. It changes nothing, and the same addresses give the same groups.
async fn plan_groups(
    options: &Options,
    addresses: &[String],
    replicas: usize,
) -> Result<Vec<Vec<Server>>> {
    let size = replicas + 1;
    if !addresses.len().is_multiple_of(size) {
        return Err(format!("shards of {size} members need a multiple of {size} addresses"));
    }
    let count = addresses.len() / size;
    let mut groups = Vec::<Vec<Server>>::new();
    let mut ids = BTreeSet::new();
    for address in addresses {
        let server =
            Server { address: address.clone(), found: options.inspect_with_retry(address).await? };
        if !ids.insert(server.found.id) {
            return Err(format!("{address} is a server that has been named already"));
        }
        let group = server.found.group;
        let same_group =
            groups.iter().position(|planned| group.is_some() && planned[0].found.group == group);
        if groups.len() < count {
            if let Some(same_group) = same_group {
                let other = &groups[same_group][0].address;
                return Err(format!(
                    "{address} and {other} are in one group; name only one of them"
                ));
            }
            groups.push(vec![server]);
            continue;
        }
        if group.is_some() && same_group.is_none() {
            return Err(format!(
                "{address} has a group of its own, so it cannot be a replica. Start it in an empty \
                 directory, without group-members"
            ));
        }
        let on_same_host =
            |group: &[Server]| group.iter().filter(|member| member.host() == server.host()).count();
        let open = (0..count).filter(|index| groups[*index].len() < size);
        let best = open.min_by_key(|index| (on_same_host(&groups[*index]), groups[*index].len()));
        groups[same_group.or(best).unwrap_or(0)].push(server);
    }
    Ok(groups)
}

/// Returns the addresses of the group's members.
async fn form_group(options: &Options, group: &[Server]) -> Result<Vec<String>> {
    let addresses: Vec<String> = group.iter().map(|server| server.address.clone()).collect();
    let step = async || {
        let awaits_group =
            async || options.inspect(&addresses[0]).await.is_ok_and(|head| head.awaits_group);
        // GROUP FOUND is also refused if an earlier one has taken effect meanwhile, so check again.
        if awaits_group().await
            && let Err(refusal) = options.call(&addresses[0], &[b"GROUP", b"FOUND"]).await
            && awaits_group().await
        {
            return Err(refusal);
        }
        let (leader, found) = options.leader_of(&addresses).await?;
        let is_voter =
            |id| found.roster.iter().flat_map(|roster| &roster.members).any(|node| node.id == id);
        let Some(missing) = group.iter().find(|server| !is_voter(server.found.id)) else {
            return Ok(());
        };
        let added =
            options.call(&leader, &[b"GROUP", b"ADD", missing.found.address.as_bytes()]).await;
        let unfinished = format!("{} has not joined the group of {leader}", missing.address);
        Err(Failure::Transient(added.map_or_else(String::from, |_| unfinished)))
    };
    retry(options.timeout, step).await?;
    Ok(addresses)
}

async fn add_shard(cluster: &mut Cluster<'_>, group: &[Server]) -> Result {
    let options = cluster.options;
    let members = form_group(options, group).await?;
    let (_, found) = retry(options.timeout, async || options.leader_of(&members).await).await?;
    let roster = found.roster.ok_or("the group has no leader")?;
    let own = found.state.filter(|state| state.map.cluster == cluster.map.cluster);
    let id = own.as_ref().map_or(roster.group, |state| state.id);
    let is_new = own.is_none_or(|state| !state.is_listed());
    if is_new {
        retry(options.timeout, async || {
            copy_functions(options, &cluster.keeper().await?, &options.leader_of(&members).await?.0)
                .await
        })
        .await?;
    }
    cluster.change(MapChange::Add(id, roster)).await?;
    let join = ToolRequest::Join(id, cluster.map.clone());
    let send = async || options.control(&options.leader_of(&members).await?.0, &join).await;
    retry(options.timeout, send).await?;
    say!("Shard {id:016x}: {}", members.join(" "));
    Ok(())
}

/// A function must be on every shard that may get the keys it is called with.
async fn copy_functions(options: &Options, from: &str, to: &str) -> Attempt<()> {
    /// The payload of no libraries has only a version and a checksum.
    const EMPTY_LEN: usize = 10;
    match options.call(from, &[b"FUNCTION", b"DUMP"]).await {
        Ok(dump) if dump.len() > EMPTY_LEN => {
            options.call(to, &[b"FUNCTION", b"RESTORE", &dump, b"REPLACE"]).await.map(drop)
        }
        Ok(_) => Ok(()),
        Err(Failure::Final(cause)) => {
            say!("No functions are copied: {cause}");
            Ok(())
        }
        Err(transient) => Err(transient),
    }
}
