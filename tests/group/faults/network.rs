//! A network namespace for each member, on a bridge. Partitions are rules of nftables between the
//! members, so the clients, which are on the bridge itself, always reach all of them.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::group::Member;
use crate::support::wait_until;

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

    /// Drops the short messages of one member to the others, such as its heartbeats, but not its long ones.
    pub fn drop_short_messages(&self, sender: usize) {
        let rule =
            format!("add rule ip faults input ip saddr {} ip length 65-400 drop", address(sender));
        (0..self.size).filter(|host| *host != sender).for_each(|host| self.nft(host, &rule));
    }

    /// Lets each member send at most this rate, such as `40mbit`.
    pub fn narrow(&self, rate: &str) {
        let shape = format!("root tbf rate {rate} burst 32k latency 100ms");
        for host in 0..self.size {
            ip(&format!("netns exec {} tc qdisc add dev eth0 {shape}", name(host)));
        }
    }

    /// Narrows the links to this rate, and delays what passes between two members by `millis` each way.
    /// Clients see half of that delay. It lasts as long as the result.
    pub fn slow_down(&self, rate: &str, millis: u32) -> Vec<Delay> {
        self.narrow(rate);
        let slow_down = |host| {
            // The devices of the delay take no packets that the system would cut up later.
            ip(&format!("-n {} link set eth0 gso_max_segs 1", name(host)));
            Delay::insert(host, millis / 2)
        };
        (0..self.size).map(slow_down).collect()
    }

    pub fn heal(&self) {
        (0..self.size).for_each(|host| self.nft(host, "flush chain ip faults input"));
    }

    fn nft(&self, host: usize, words: &str) {
        ip(&format!("netns exec {} nft {words}", name(host)));
    }
}

/// A member's link goes to a bridge of its own, and from there through `wirefilter` to the others.
/// Not every kernel has netem.
pub struct Delay {
    programs: [Child; 2],
    host: usize,
    _sockets: TempDir,
}

impl Delay {
    fn insert(host: usize, millis: u32) -> Self {
        let (near, far, bridge) =
            (format!("near{host}"), format!("far{host}"), format!("own{host}"));
        ip(&format!("link add {bridge} up type bridge"));
        ip(&format!("link set tuttidb{host} master {bridge}"));
        for (tap, master) in [(&near, &*bridge), (&far, "tuttidb")] {
            ip(&format!("tuntap add {tap} mode tap"));
            ip(&format!("link set {tap} master {master} up"));
        }
        let sockets = TempDir::new().unwrap();
        let switch = sockets.path().join("switch").display().to_string();
        // Each of them ends when its input does.
        let start = |program: &str, args: &[&str]| {
            let mut command = Command::new(program);
            command.args(args).stdin(Stdio::piped()).stdout(Stdio::null());
            command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"))
        };
        let hub = start("vde_switch", &["--hub", "--tap", &near, "--sock", &switch]);
        wait_until("the switch listens", || Path::new(&switch).join("ctl").exists());
        let filter = start(
            "wirefilter",
            &["-v", &format!("{switch}:tap://{far}"), "-d", &millis.to_string()],
        );
        Self { programs: [filter, hub], host, _sockets: sockets }
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        for program in &mut self.programs {
            let _ = program.kill();
            let _ = program.wait();
        }
        ["near", "far", "own"]
            .iter()
            .for_each(|kind| delete("link", &format!("{kind}{}", self.host)));
    }
}

fn delete(kind: &str, name: &str) {
    let _ = Command::new("ip").args([kind, "del", name]).output();
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in 0..self.size {
            delete("link", &format!("tuttidb{host}"));
            delete("netns", &name(host));
        }
        delete("link", "tuttidb");
    }
}
