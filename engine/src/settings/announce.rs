//! The address that a server announces to others.

use serde::{Deserialize, Serialize};

use super::{EndpointType, Settings, split_address};

/// Who is told the address.
#[derive(Clone, Copy)]
pub enum Audience {
    /// This replica's primary, and the clients of a group. They use TLS if replication does.
    Replication,
    /// The clients of a cluster that connect without TLS.
    PlainClusterClients,
    TlsClusterClients,
}

impl Settings {
    /// Returns the first port that is set, of those that apply to `audience`. It is 0 if none is.
    pub fn announced_port(&self, audience: Audience) -> u16 {
        let only_if = |applies, port| if applies { port } else { 0 };
        let ports: &[u16] = match audience {
            Audience::Replication => &[
                self.replica_announce_port,
                only_if(self.tls_replication, self.tls_port),
                self.port,
                self.tls_port,
            ],
            Audience::PlainClusterClients => {
                &[self.cluster_announce_port, self.replica_announce_port, self.port]
            }
            // As in Redis, `cluster-announce-port` stands for the TLS port if there is no other.
            Audience::TlsClusterClients => &[
                self.cluster_announce_tls_port,
                only_if(self.port == 0, self.cluster_announce_port),
                self.tls_port,
            ],
        };
        ports.iter().copied().find(|port| *port != 0).unwrap_or(0)
    }

    /// Returns the first host that is set, of those that apply to `audience`. It is empty if none is.
    pub fn announced_host(&self, audience: Audience) -> &str {
        let for_cluster = match audience {
            Audience::Replication => "",
            _ => &self.cluster_announce_ip,
        };
        let in_group = split_address(&self.group_address).map_or("", |(host, _)| host);
        let hosts = [for_cluster, &self.replica_announce_ip, in_group];
        hosts.into_iter().find(|host| !host.is_empty()).unwrap_or_default()
    }
}

/// Where the clients of a cluster reach a member. It is stored in the slot map, so the order of its
/// fields must not change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    pub ip: String,
    /// Empty if the member has announced none.
    pub hostname: String,
    /// 0 if the member has no such port.
    pub port: u16,
    pub tls_port: u16,
}

impl Endpoint {
    pub fn of(settings: &Settings) -> Self {
        Self {
            ip: settings.announced_host(Audience::PlainClusterClients).into(),
            hostname: settings.cluster_announce_hostname.clone(),
            port: settings.announced_port(Audience::PlainClusterClients),
            tls_port: settings.announced_port(Audience::TlsClusterClients),
        }
    }

    /// The host to send clients to. `None` tells them to keep the one that they have.
    pub fn host(&self, settings: &Settings) -> Option<&str> {
        match settings.cluster_preferred_endpoint_type {
            EndpointType::Hostname if !self.hostname.is_empty() => Some(&self.hostname),
            EndpointType::Ip | EndpointType::Hostname => Some(&self.ip),
            EndpointType::Unknown => None,
        }
    }

    /// The port of the kind that a client has connected with, or else the other.
    pub fn port_for(&self, is_tls: bool) -> u16 {
        if is_tls && self.tls_port != 0 || self.port == 0 { self.tls_port } else { self.port }
    }

    /// Whether its names are safe to print in CLUSTER NODES and in an error.
    pub fn is_valid(&self) -> bool {
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-._:%".contains(letter);
        let is_safe = |name: &String| name.len() < 256 && name.chars().all(is_allowed);
        is_safe(&self.ip) && is_safe(&self.hostname)
    }
}

#[cfg(test)]
mod tests {
    use super::Audience::*;
    use super::*;

    fn ports(settings: &Settings) -> [u16; 3] {
        [Replication, PlainClusterClients, TlsClusterClients]
            .map(|who| settings.announced_port(who))
    }

    #[test]
    fn each_audience_is_told_the_most_specific_port_that_it_can_use() {
        let mut settings = Settings { port: 1, tls_port: 2, ..Settings::default() };
        assert_eq!(ports(&settings), [1, 1, 2]);
        settings.tls_replication = true;
        assert_eq!(ports(&settings), [2, 1, 2]);
        settings.replica_announce_port = 3;
        assert_eq!(ports(&settings), [3, 3, 2]);
        settings.cluster_announce_port = 4;
        assert_eq!(ports(&settings), [3, 4, 2]);
        settings.port = 0;
        assert_eq!(ports(&settings), [3, 4, 4]);
        settings.cluster_announce_tls_port = 5;
        assert_eq!(ports(&settings), [3, 4, 5]);
    }
}
