//! The members of a replicated group, each a process that can be stopped and started again.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::ops::{Index, IndexMut};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use tuttidb_proto::{split_words, write_request};

use super::client::read_more;
use super::{Client, Reply, tuttidb_binary, wait_until};

/// A TCP port that stays ours while its server is down. It is below the range that the system hands
/// out, and other tests, in any process, keep off it because its UDP twin is bound.
pub struct Port {
    pub number: u16,
    _claim: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        loop {
            let address = (Ipv4Addr::LOCALHOST, fastrand::u16(12_000..32_000));
            if let Ok(claim) = UdpSocket::bind(address)
                && TcpListener::bind(address).is_ok()
            {
                return Self { number: address.1, _claim: claim };
            }
        }
    }
}

/// A connection to a member that may die, hang or hang up at any moment.
pub struct Probe(TcpStream);

impl Probe {
    pub fn connect(address: SocketAddr, patience: Duration) -> Option<Self> {
        let stream = TcpStream::connect_timeout(&address, patience).ok()?;
        stream.set_nodelay(true).ok()?;
        stream.set_read_timeout(Some(patience)).ok()?;
        stream.set_write_timeout(Some(patience)).ok()?;
        Some(Self(stream))
    }

    /// Sends commands in one write, and returns how many.
    pub fn send(&mut self, lines: &str) -> Option<usize> {
        let mut bytes = Vec::new();
        for line in lines.lines() {
            write_request(&mut bytes, &split_words(line.as_bytes()).expect("balanced quotes"));
        }
        self.0.write_all(&bytes).ok().map(|()| lines.lines().count())
    }

    /// Reads all the replies that are due. After `None`, the connection is of no more use.
    pub fn receive(&mut self, count: usize) -> Option<Vec<Reply>> {
        let (mut replies, mut unread) = (Vec::new(), Vec::new());
        while replies.len() < count {
            if let Some((reply, len)) = Reply::parse(&unread).expect("well-formed RESP") {
                replies.push(reply);
                unread.drain(..len);
            } else {
                read_more(&mut self.0, &mut unread).ok().filter(|len| *len > 0)?;
            }
        }
        Some(replies)
    }

    /// Runs the commands, and returns the last reply.
    pub fn run(&mut self, lines: &str) -> Option<Reply> {
        let count = self.send(lines)?;
        self.receive(count)?.pop()
    }

    /// Whether ROLE says `master`.
    pub fn leads(&mut self) -> Option<bool> {
        Some(matches!(self.run("ROLE")?, Reply::Array(role) if text(&role[0]) == "master"))
    }
}

/// A string, a number or an error as text. Null is empty.
pub fn text(reply: &Reply) -> String {
    match reply {
        Reply::Bulk(bytes) | Reply::Status(bytes) | Reply::Error(bytes) => {
            String::from_utf8_lossy(bytes).into()
        }
        Reply::Int(number) => number.to_string(),
        Reply::Null => String::new(),
        other => panic!("{other:?} is not text"),
    }
}

/// The reply to GROUP STATUS, or the part of it on one member.
#[derive(Clone, Debug)]
pub struct Status(Vec<Reply>);

impl Status {
    fn field(&self, name: &str) -> &Reply {
        let pair = self.0.chunks(2).find(|pair| text(&pair[0]) == name);
        &pair.unwrap_or_else(|| panic!("GROUP STATUS has no {name}"))[1]
    }

    pub fn text(&self, name: &str) -> String {
        text(self.field(name))
    }

    pub fn int(&self, name: &str) -> u64 {
        self.text(name).parse().expect("an integer")
    }

    pub fn members(&self) -> Vec<Self> {
        let Reply::Array(members) = self.field("members") else { panic!("members is an array") };
        members.iter().cloned().filter_map(Self::of).collect()
    }

    pub fn member(&self, address: &str) -> Option<Self> {
        self.members().into_iter().find(|member| member.text("address") == address)
    }

    pub fn problems(&self) -> Vec<String> {
        let Reply::Array(problems) = self.field("problems") else { panic!("problems is an array") };
        problems.iter().map(text).collect()
    }

    pub fn of(reply: Reply) -> Option<Self> {
        if let Reply::Array(fields) = reply { Some(Self(fields)) } else { None }
    }
}

/// A member keeps its addresses and its files across restarts. Its process is killed when this is
/// dropped.
pub struct Member {
    /// Where clients connect.
    pub address: SocketAddr,
    pub group_address: String,
    /// The program and its first arguments, such as `ip netns exec NAME tuttidb`.
    pub program: Vec<String>,
    /// Further arguments, for the next start.
    pub args: Vec<String>,
    child: Option<Child>,
    home: TempDir,
    /// Where the output of the latest start begins.
    log_start: usize,
    _ports: [Port; 2],
}

impl Member {
    /// A member on loopback. It is yet to be started.
    pub fn new(args: &[&str]) -> Self {
        Self::at(Ipv4Addr::LOCALHOST.into(), args)
    }

    pub fn at(host: IpAddr, args: &[&str]) -> Self {
        let (ports, home) = ([Port::reserve(), Port::reserve()], TempDir::new().unwrap());
        fs::create_dir(home.path().join("data")).unwrap();
        Self {
            address: (host, ports[0].number).into(),
            group_address: SocketAddr::from((host, ports[1].number)).to_string(),
            program: vec![tuttidb_binary()],
            args: args.iter().map(|arg| arg.to_string()).collect(),
            child: None,
            home,
            log_start: 0,
            _ports: ports,
        }
    }

    /// Gives a setting these values from the next start on.
    pub fn set(&mut self, name: &str, values: &[impl AsRef<str>]) {
        let flag = format!("--{name}");
        if let Some(at) = self.args.iter().position(|arg| *arg == flag) {
            let old = self.args[at + 1..].iter().take_while(|arg| !arg.starts_with("--")).count();
            self.args.drain(at..=at + old);
        }
        self.args.push(flag);
        self.args.extend(values.iter().map(|value| value.as_ref().into()));
    }

    /// Its `dir`.
    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// Copies the files of a `group` directory into its own.
    pub fn restore_files(&self, from: &Path) {
        let dir = self.dir().join("group");
        fs::create_dir(&dir).unwrap();
        for file in from.read_dir().unwrap().map(Result::unwrap) {
            fs::copy(file.path(), dir.join(file.file_name())).unwrap();
        }
    }

    /// Starts the process, and does not wait for it.
    pub fn spawn(&mut self) {
        assert!(self.child.is_none(), "{} is running", self.group_address);
        self.log_start = self.output().len();
        let log = File::options().create(true).append(true).open(self.home.path().join("log"));
        let (log, mut command) = (log.unwrap(), Command::new(&self.program[0]));
        command.args(&self.program[1..]).args(["--group-address", &self.group_address]);
        command.args(["--bind", &self.address.ip().to_string()]);
        command.args(["--port", &self.address.port().to_string()]).args(&self.args);
        command.current_dir(self.dir()).stdin(Stdio::null());
        self.child = Some(command.stderr(log.try_clone().unwrap()).stdout(log).spawn().unwrap());
    }

    /// Starts the process, and waits until it takes clients. If it exits, the error is its output.
    pub fn try_start(&mut self) -> Result<(), String> {
        self.spawn();
        let mut has_exited = false;
        wait_until("the member is ready", || {
            has_exited = self.has_exited();
            has_exited || self.log().contains("Ready to accept connections")
        });
        if has_exited {
            self.child = None;
            return Err(self.log());
        }
        Ok(())
    }

    #[track_caller]
    pub fn start(&mut self) {
        if let Err(log) = self.try_start() {
            panic!("{} did not start: {log}", self.group_address);
        }
    }

    /// Whether it was started, and has not been killed or waited for since.
    pub fn is_started(&self) -> bool {
        self.child.is_some()
    }

    /// Whether it was started and has ended by itself.
    pub fn has_exited(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_some())
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the member is started").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Stops it cleanly, with SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the member exits", || self.has_exited());
        self.child.take().unwrap().wait().unwrap()
    }

    /// Kills it and empties its directory.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.dir()).unwrap();
        fs::create_dir(self.dir()).unwrap();
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address).unwrap()
    }

    pub fn probe(&self) -> Option<Probe> {
        self.child.as_ref().and_then(|_| Probe::connect(self.address, Duration::from_secs(5)))
    }

    /// `None` if it does not answer.
    pub fn try_status(&self) -> Option<Status> {
        Status::of(self.probe()?.run("GROUP STATUS")?)
    }

    /// Waits for a status that passes `test`.
    #[track_caller]
    pub fn wait_for(&self, what: &str, test: impl Fn(&Status) -> bool) -> Status {
        let mut status = None;
        wait_until(what, || {
            status = self.try_status().filter(&test);
            status.is_some()
        });
        status.unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.wait_for("the member answers", |_| true)
    }

    /// What it has logged since its latest start.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.output()[self.log_start..]).into()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(&format!("the log says '{words}'"), || self.log().contains(words));
    }

    fn output(&self) -> Vec<u8> {
        fs::read(self.home.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = self.probe().and_then(|mut probe| {
                let Reply::Bulk(info) = probe.run("INFO group")? else { return None };
                Some(String::from_utf8_lossy(&info).replace("\r\n", " "))
            });
            let output = String::from_utf8_lossy(&self.output()).into_owned();
            let lines: Vec<&str> = output.lines().collect();
            let last = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the end of the log of {}\n{last}", self.group_address);
            eprintln!("{}", status.unwrap_or_default());
        }
        self.kill();
    }
}

/// Its methods name members by their place in `members`. Those that wait ask only started members,
/// and are slow while one of those is paused.
pub struct Group {
    pub members: Vec<Member>,
}

impl Group {
    /// Founds a group on loopback, and waits until it has settled.
    pub fn start(size: usize, args: &[&str]) -> Self {
        Self::found((0..size).map(|_| Member::new(args)).collect())
    }

    /// Starts these members as the founders of a group, and waits until it has settled.
    pub fn found(mut members: Vec<Member>) -> Self {
        let founders: Vec<String> = members.iter().map(|it| it.group_address.clone()).collect();
        members.iter_mut().for_each(|member| member.set("group-members", &founders));
        let mut group = Self { members };
        group.start_all();
        group.settle();
        group
    }

    /// Starts the members that are down.
    pub fn start_all(&mut self) {
        self.members.iter_mut().filter(|member| !member.is_started()).for_each(Member::start);
    }

    pub fn started(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_started())
    }

    /// The places of all members but one.
    pub fn others(&self, place: usize) -> Vec<usize> {
        (0..self.members.len()).filter(|other| *other != place).collect()
    }

    /// The member that leads in the latest term, if any says that it leads.
    pub fn try_leader(&self) -> Option<usize> {
        let statuses = self.members.iter().map(Member::try_status).zip(0..);
        let statuses = statuses.filter_map(|(status, place)| Some((status?, place)));
        let leaders = statuses.filter(|(status, _)| status.text("role") == "leader");
        leaders.max_by_key(|(status, _)| status.int("term")).map(|(_, place)| place)
    }

    #[track_caller]
    pub fn leader(&self) -> usize {
        let mut leader = None;
        wait_until("a member leads", || {
            leader = self.try_leader();
            leader.is_some()
        });
        leader.unwrap()
    }

    /// A connection to the leader.
    #[track_caller]
    pub fn client(&self) -> Client {
        self[self.leader()].client()
    }

    /// Waits until the group consists of `members`, and each started one votes, follows the leader
    /// and has applied all that was written before. Returns the leader.
    #[track_caller]
    pub fn settle(&self) -> usize {
        // Under load the log moves on, so the goal is where it was when the leader first fitted.
        let mut goal: Option<(usize, Status)> = None;
        wait_until("the group has settled", || {
            let now = self.try_leader().and_then(|at| Some((at, self[at].try_status()?)));
            let Some((leader, now)) = now.filter(|(_, status)| self.is_listed_in(status)) else {
                goal = None;
                return false;
            };
            goal.take_if(|(at, then)| *at != leader || then.int("term") != now.int("term"));
            let (_, goal) = goal.get_or_insert((leader, now));
            self.started().all(|member| has_reached(member, goal))
        });
        goal.unwrap().0
    }

    fn is_listed_in(&self, status: &Status) -> bool {
        let listed = status.members();
        let voters = listed.iter().filter(|member| member.text("role") != "learner");
        let voters: BTreeSet<String> = voters.map(|member| member.text("address")).collect();
        let is_known = |member: &Member| {
            let pair = status.member(&member.group_address).zip(member.try_status());
            pair.is_some_and(|(it, own)| it.text("link") == "up" && it.text("id") == own.text("id"))
        };
        // The role changes a moment before the rest of the status does.
        status.text("role") == "leader"
            && !status.text("leader").is_empty()
            && listed.len() == self.members.len()
            && voters == self.members.iter().map(|member| member.group_address.clone()).collect()
            && self.started().all(is_known)
    }
}

fn has_reached(member: &Member, goal: &Status) -> bool {
    // `last-index` is refreshed only now and then, so it may lack an acknowledged write.
    let has_applied = member.try_status().is_some_and(|own| {
        own.text("leader") == goal.text("leader")
            && own.int("applied-index") >= goal.int("last-index").max(goal.int("applied-index"))
    });
    let read = || member.probe()?.run("EXISTS any");
    has_applied && matches!(read(), Some(Reply::Int(_)))
}

impl Index<usize> for Group {
    type Output = Member;

    fn index(&self, place: usize) -> &Member {
        &self.members[place]
    }
}

impl IndexMut<usize> for Group {
    fn index_mut(&mut self, place: usize) -> &mut Member {
        &mut self.members[place]
    }
}
