//! `status`: each shard with its slots, keys and members, and any moves.

use tuttidb_engine::cluster::Description;
use tuttidb_engine::slots::Move;

use crate::cluster::Cluster;
use crate::options::Options;
use crate::{Result, loss, say};

pub async fn show(options: &Options, any: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let map = cluster.map.clone();
    let mut unserved = 0;
    say!("Cluster {:016x}, epoch {}", map.cluster, map.version.epoch);
    for shard in &map.shards {
        let notes = [(shard.id == map.keeper, ", keeps the map"), (shard.is_leaving, ", leaving")];
        let notes: String =
            notes.iter().filter(|(applies, _)| *applies).map(|(_, note)| *note).collect();
        let leader = cluster.leader(shard.id).await.map_err(String::from);
        let lost = match &leader {
            Ok((address, _)) => loss::count(options, address).await?,
            Err(_) => 0,
        };
        let leader = leader.and_then(|(_, found)| {
            let is_recovering = found.state.as_ref().map(|state| state.group) != found.group;
            if is_recovering {
                Err("it has been recovered, and waits for the other shards".into())
            } else {
                Ok(found)
            }
        });
        let keys = leader.as_ref().map_or("?".into(), |found| found.keys.to_string());
        say!("\nShard {:016x}: {} slots, {keys} keys{notes}", shard.id, shard.slots.len());
        if !shard.slots.is_empty() {
            say!("  slots     {}", shard.slots);
        }
        let roster = leader.as_ref().ok().and_then(|found| found.roster.as_ref());
        for (index, member) in roster.unwrap_or(&shard.roster).members.iter().enumerate() {
            let role = match (roster, index) {
                (None, _) => "member",
                (_, 0) => "leader",
                _ => "follower",
            };
            let state = if member.is_up { "" } else { ", down" };
            say!("  {role:<9} {}{state}", options.address_of(member));
        }
        match leader {
            Ok(_) if lost > 0 => {
                say!("  NOT SERVING {lost} slots, whose keys were lost with the end of its log.");
                say!("  To serve them empty, run: tuttidb-cluster accept-loss {any}");
                unserved += 1;
            }
            Ok(Description { last_error: None, .. }) => {}
            Ok(Description { last_error: Some(cause), .. }) => {
                say!("  its slots do not move: {cause}")
            }
            Err(cause) => {
                say!("  NOT SERVING: {cause}");
                unserved += 1;
            }
        }
    }
    say!("");
    for Move { slots, from, to, .. } in &map.moves {
        say!("Moving {slots} from {} to {}", cluster.name(*from), cluster.name(*to));
    }
    match map.misplaced() {
        0 => say!("No slots are to move."),
        slots => say!("{slots} slots are to move."),
    }
    match unserved {
        0 => Ok(()),
        _ => Err(format!("{unserved} of {} shards are not serving", map.shards.len())),
    }
}
