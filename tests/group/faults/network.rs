//! A network namespace for each member, on a bridge. Partitions are rules of nftables between the
//! members, so the clients, which are on the bridge itself, always reach all of them.

use std::net::Ipv4Addr;
use std::process::Command;

use crate::support::group::Member;

pub struct Network {
    size: usize,
}

fn name(host: usize) -> String {
    format!("tuttidb-{}-{host}", std::process::id())
}

fn address(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, 10 + host as u8)
}

#[track_caller]
fn ip(words: &str) -> String {
    let output = Command::new("ip").args(words.split(' ')).output().expect("iproute2 is installed");
    assert!(output.status.success(), "ip {words}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

impl Network {
    pub fn new(size: usize) -> Self {
        // So the bridge disturbs nothing, and no packet can leave.
        assert_eq!(ip("-o route show default"), "", "this needs a network namespace of its own");
        let network = Self { size };
        ip("link set lo up");
        ip("link add tuttidb type bridge");
        ip("address add 10.77.0.1/24 dev tuttidb");
        ip("link set tuttidb up");
        for host in 0..size {
            let name = name(host);
            ip(&format!("netns add {name}"));
            ip(&format!("link add tuttidb{host} type veth peer name eth0 netns {name}"));
            ip(&format!("link set tuttidb{host} master tuttidb up"));
            ip(&format!("-n {name} address add {}/24 dev eth0", address(host)));
            ip(&format!("-n {name} link set eth0 up"));
            ip(&format!("-n {name} link set lo up"));
            network.nft(host, "add table ip faults");
            network.nft(host, "add chain ip faults input { type filter hook input priority 0 ; }");
        }
        network
    }

    pub fn member(&self, host: usize, args: &[&str]) -> Member {
        let mut member = Member::at(address(host).into(), args);
        member.program.splice(..0, ["ip", "netns", "exec", &name(host)].map(String::from));
        member
    }

    /// Drops every packet from one of `senders` to one of `receivers`.
    pub fn cut(&self, senders: &[usize], receivers: &[usize]) {
        let senders: Vec<String> = senders.iter().map(|host| address(*host).to_string()).collect();
        let rule = format!("add rule ip faults input ip saddr {{ {} }} drop", senders.join(","));
        receivers.iter().for_each(|host| self.nft(*host, &rule));
    }

    pub fn split(&self, one: &[usize], other: &[usize]) {
        self.cut(one, other);
        self.cut(other, one);
    }

    pub fn heal(&self) {
        (0..self.size).for_each(|host| self.nft(host, "flush chain ip faults input"));
    }

    fn nft(&self, host: usize, words: &str) {
        ip(&format!("netns exec {} nft {words}", name(host)));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let delete = |kind, name: &str| _ = Command::new("ip").args([kind, "del", name]).output();
        for host in 0..self.size {
            delete("link", &format!("tuttidb{host}"));
            delete("netns", &name(host));
        }
        delete("link", "tuttidb");
    }
}
