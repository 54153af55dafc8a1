//! What a member's settings must satisfy.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tuttidb_engine::Endpoint;
use tuttidb_engine::settings::{Settings, split_address};

use crate::format::schema::MAX_MEMBERS;

pub fn check_settings(settings: &Settings) -> Result<(), String> {
    let (own, founders) = (&settings.group_address, &settings.group_members);
    [own].into_iter().chain(founders).try_for_each(|address| check_address(settings, address))?;
    let name = &settings.group_name;
    let problem = if founders.iter().collect::<BTreeSet<_>>().len() < founders.len() {
        "group-members names a member twice".into()
    } else if founders.len() > MAX_MEMBERS {
        format!("a group has at most {MAX_MEMBERS} members")
    } else if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
        "group-name must be one word".into()
    } else if settings.cluster_enabled && !Endpoint::of(settings).is_valid() {
        "an announced address or host name is malformed".into()
    } else if settings.cluster_enabled && settings.tls_cluster && !settings.tls_replication {
        "tls-cluster needs tls-replication yes, which encrypts the links between shards".into()
    } else if settings.replicaof.is_some() {
        "a member of a group follows its leader, so it cannot have replicaof".into()
    } else if settings.aof_timestamp_enabled {
        "a member has no AOF, so it cannot have aof-timestamp-enabled yes".into()
    } else if !settings.replica_read_only {
        "a follower takes no writes, so a member cannot have replica-read-only no".into()
    } else if !settings.replica_announced {
        "the Sentinel port lists every member, so a member cannot have replica-announced no".into()
    } else {
        return Ok(());
    };
    Err(problem)
}

pub fn check_address(settings: &Settings, address: &str) -> Result<(), String> {
    let (host, _) =
        split_address(address).ok_or_else(|| format!("'{address}' is not host:port"))?;
    let ip = host.parse::<IpAddr>().ok();
    if ip.is_some_and(|ip| ip.is_unspecified()) {
        return Err(format!("the other members could not reach {address}; name one address"));
    }
    let is_loopback = host == "localhost" || ip.is_some_and(|ip| ip.is_loopback());
    if !is_loopback && settings.group_secret.0.is_empty() {
        return Err(format!("group-secret is required, because {address} is not loopback"));
    }
    Ok(())
}
