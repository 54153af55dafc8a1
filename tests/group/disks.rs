//! Members on disks that hang, fail and fill up. They run in this process, on simulated disks.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::Duration;

use crate::assert_has;
use crate::support::disk::{Disk, Operation};
use crate::support::group::{Port, Probe, Status, text};
use crate::support::{Client, Reply, Server, TIMEOUT, wait_until};

const MEGABYTE: u64 = 1 << 20;

struct Member {
    server: Option<Server>,
    disk: Disk,
    settings: Vec<(&'static str, String)>,
    metrics: SocketAddr,
    hangs: Arc<AtomicBool>,
    capacity: Arc<Mutex<Option<u64>>>,
    _port: Port,
}

impl Member {
    fn start(&mut self) {
        let settings: Vec<_> =
            self.settings.iter().map(|(name, value)| (*name, &**value)).collect();
        let (server, listener) =
            (self.disk.serve(&settings), TcpListener::bind("127.0.0.1:0").unwrap());
        self.metrics = listener.local_addr().unwrap();
        server.database.serve_metrics(listener).unwrap();
        self.server = Some(server);
    }

    fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    fn client(&self) -> Client {
        self.server().client()
    }

    fn run(&self, lines: &str) -> Option<Reply> {
        Probe::connect(self.server.as_ref()?.address, TIMEOUT)?.run(lines)
    }

    fn status(&self) -> Option<Status> {
        Status::of(self.run("GROUP STATUS")?)
    }

    fn get(&self, path: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(self.metrics).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Waits until GROUP STATUS, `/health` and the metrics all show a problem.
    #[track_caller]
    fn wait_for_problem(&self, kind: &str, words: &str, http_status: u16) {
        wait_until(&format!("it shows that {words}"), || {
            let health = self.get("/health");
            self.status()
                .is_some_and(|status| status.problems().iter().any(|it| it.contains(words)))
                && health.starts_with(&format!("HTTP/1.1 {http_status}"))
                && health.contains(words)
                && self.get("/metrics").contains(&format!("group_problems{{kind=\"{kind}\"}} 1"))
        });
    }

    #[track_caller]
    fn wait_until_healthy(&self) {
        wait_until("it is healthy", || self.get("/health").ends_with("\r\n\r\nok\n"));
    }

    fn leave_free(&self, free: Option<u64>) {
        let capacity = free.map(|free| self.disk.used() + free);
        *self.capacity.lock().unwrap() = capacity;
    }
}

/// A server cannot stop while its disk hangs.
impl Drop for Member {
    fn drop(&mut self) {
        self.hangs.store(false, SeqCst);
    }
}

fn start_group(size: usize, more: &[(&'static str, &str)]) -> Vec<Member> {
    let ports: Vec<Port> = (0..size).map(|_| Port::reserve()).collect();
    let address = |port: &Port| format!("127.0.0.1:{}", port.number);
    let founders = ports.iter().map(address).collect::<Vec<_>>().join(" ");
    let start = |port: Port| {
        let (disk, hangs, capacity) =
            (Disk::default(), Arc::<AtomicBool>::default(), Arc::<Mutex<_>>::default());
        let (is_hanging, size) = (Arc::clone(&hangs), Arc::clone(&capacity));
        disk.on_each(move |operation, _| {
            while operation == Operation::Sync && is_hanging.load(SeqCst) {
                sleep(Duration::from_millis(5));
            }
            true
        });
        disk.set_capacity(move || *size.lock().unwrap());
        let own = [
            ("group-address", &*address(&port)),
            ("group-members", &founders),
            ("group-election-timeout", "600"),
            ("save", ""),
        ]
        .map(|(name, value)| (name, value.to_string()));
        let settings =
            own.into_iter().chain(more.iter().map(|(name, value)| (*name, value.to_string())));
        let metrics = ([0; 4], 0).into();
        let mut member = Member {
            server: None,
            disk,
            settings: settings.collect(),
            metrics,
            hangs,
            capacity,
            _port: port,
        };
        member.start();
        member
    };
    let group: Vec<Member> = ports.into_iter().map(start).collect();
    commit(&group, "SET kept 1");
    let has_reserve = |member: &Member| member.disk.used() > MEGABYTE;
    wait_until("every member has its reserve", || group.iter().all(has_reserve));
    group.iter().for_each(Member::wait_until_healthy);
    group
}

/// Sends a SET to each member in turn until one takes it, and returns that member's place.
#[track_caller]
fn commit(group: &[Member], command: &str) -> usize {
    let mut leader = None;
    wait_until("a member takes the write", || {
        leader =
            group.iter().position(|member| matches!(member.run(command), Some(Reply::Status(_))));
        leader.is_some()
    });
    leader.unwrap()
}

/// Letters that do not compress.
fn letters(len: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..len).map(|_| rng.alphabetic()).collect()
}

/// Writes new keys until one is refused. Returns how many were taken, and the refusal.
fn fill(client: &mut Client) -> (i64, String) {
    let value = letters(100_000);
    let refused = |number: i64| match client.call(&["SET", &format!("filler{number}"), &value]) {
        Reply::Status(_) => None,
        refusal => Some((number, text(&refusal))),
    };
    (0..1000).find_map(refused).expect("the disks fill up")
}

/// Makes the leader's fsyncs hang, and waits until it says so and another member has taken over.
#[track_caller]
fn hang_until_replaced(group: &[Member], old: usize) {
    group[old].hangs.store(true, SeqCst);
    wait_until("another member takes the writes", || commit(group, "SET a 2") != old);
    group[old].wait_for_problem("disk", "an fsync of its log has taken more than", 503);
}

#[test]
fn a_leader_whose_fsync_hangs_says_so_and_another_takes_over() {
    let group = start_group(3, &[]);
    let old = commit(&group, "SET a 1");
    hang_until_replaced(&group, old);
    let new = commit(&group, "SET a 3");
    group[new].wait_for_problem("follower", "an fsync of its log", 200);

    group[old].hangs.store(false, SeqCst);
    group.iter().for_each(Member::wait_until_healthy);
    wait_until("it has caught up", || group[old].run("GET a").is_some_and(|it| text(&it) == "3"));
}

#[test]
fn so_it_does_if_the_first_write_after_a_save_finds_the_disk_hanging() {
    let group = start_group(3, &[]);
    let old = commit(&group, "SET a 1\nSAVE");
    hang_until_replaced(&group, old);
}

#[test]
fn a_leader_that_hangs_in_a_save_is_replaced() {
    let group = start_group(3, &[]);
    let old = commit(&group, "SET a 1");
    let mut saver = group[old].client();
    group[old].hangs.store(true, SeqCst);
    saver.send("SAVE");
    let mut others = group.iter().enumerate().filter(|(place, _)| *place != old).cycle();
    wait_until("another member takes the writes", || {
        matches!(others.next().unwrap().1.run("SET a 2"), Some(Reply::Status(_)))
    });
}

#[test]
fn a_leader_that_cannot_save_hands_over_and_can_lead_again_once_it_can() {
    let group = start_group(3, &[("save", "3600 1")]);
    let old = commit(&group, "SET a 1");
    group[old].disk.on_each(|_, path| !path.contains("dump.rdb"));
    assert_has(&group[old].client().run("BGSAVE"), "started");
    group[old].wait_for_problem("disk", "it cannot save dump.rdb", 503);
    wait_until("another member takes the writes", || commit(&group, "SET a 2") != old);

    group[old].disk.on_each(|_, _| true);
    wait_until("it saves", || matches!(group[old].run("SAVE"), Some(Reply::Status(_))));
    group.iter().for_each(Member::wait_until_healthy);
}

#[test]
fn a_server_with_a_sick_disk_refuses_to_found_or_join_a_group_and_stays_able_to() {
    let group = start_group(1, &[]);
    for joins in [false, true] {
        let port = Port::reserve();
        let address = format!("127.0.0.1:{}", port.number);
        let (disk, add) = (Disk::default(), format!("GROUP ADD {address}"));
        let server = disk.serve(&[("group-address", &address)]);
        let begin = || match joins {
            true => group[0].client().run(&add),
            false => server.client().run("GROUP FOUND"),
        };
        disk.on_each(|operation, _| operation != Operation::Sync);
        assert_has(&begin(), "cannot write to its disk: injected fault");
        disk.on_each(|_, _| true);
        disk.set_capacity(|| Some(MEGABYTE));
        assert_has(&begin(), "cannot write to its disk: no space is left");
        disk.set_capacity(|| None);
        assert_eq!(begin(), "+OK");
        server.client().wait_for_info("group_role", if joins { "follower" } else { "leader" });
    }
}

#[test]
fn a_follower_whose_fsync_hangs_does_not_keep_the_leader_from_compacting() {
    let group =
        start_group(3, &[("auto-aof-rewrite-min-size", "4mb"), ("group-election-timeout", "300")]);
    let hung = (commit(&group, "SET a 1") + 1) % 3;
    group[hung].hangs.store(true, SeqCst);
    let command = format!("SET same {}", "x".repeat(1 << 20));
    (0..47).for_each(|_| _ = commit(&group, &command));
    let leader = commit(&group, &command);
    wait_until("the log has shrunk", || group[leader].disk.used() < 36 * MEGABYTE);
    group[hung].hangs.store(false, SeqCst);
    group.iter().for_each(Member::wait_until_healthy);
}

#[test]
fn the_only_member_says_so_when_its_fsync_hangs() {
    let group = start_group(1, &[]);
    let (member, mut writer) = (&group[0], group[0].client());
    member.hangs.store(true, SeqCst);
    writer.send("SET a 1");
    member.server().advance_until("it is unhealthy", || member.get("/health").contains("503"));
    member.wait_for_problem("commit", "not committed: this member's disk is slow", 503);
    member.hangs.store(false, SeqCst);
    assert_eq!(writer.read_text(), "+OK");
    member.server().advance_until("it is healthy", || member.get("/health").contains("200 OK"));
}

#[test]
fn members_whose_disks_fill_up_refuse_writes_and_go_on_reading() {
    for size in [1, 3] {
        let group = start_group(size, &[]);
        group.iter().for_each(|member| member.leave_free(Some(6 * MEGABYTE)));
        let leader = commit(&group, "SET a 1");
        let mut client = group[leader].client();
        let (count, refusal) = fill(&mut client);
        // Only a write that outruns the reports of the disks has an unknown outcome.
        assert!(refusal.starts_with("MISCONF") || refusal.starts_with("IOERR"), "{refusal}");
        group.iter().for_each(|member| member.wait_for_problem("disk", "disk", 503));
        assert_has(
            &client.run("INCR kept"),
            "-MISCONF Errors writing to the group's log: on the leader",
        );
        assert_eq!(client.int("DBSIZE"), 2 + count);
        group.iter().for_each(|member| assert_eq!(member.client().int("GET kept"), 1));

        group.iter().for_each(|member| member.leave_free(None));
        commit(&group, "SET a 2");
        group.iter().for_each(Member::wait_until_healthy);
    }
}

#[test]
fn a_write_that_is_larger_than_the_free_space_is_refused_and_smaller_ones_are_taken() {
    let group = start_group(1, &[]);
    group[0].leave_free(Some(0));
    group[0].wait_for_problem("commit", "its disk is full", 503);
    group[0].leave_free(Some(5 * MEGABYTE));
    group[0].wait_until_healthy();
    let mut client = group[0].client();
    let refusal = text(&client.call(&["SET", "kept", &"x".repeat(6 << 20)]));
    assert_has(&refusal, "MISCONF Errors writing to the group's log: the disks have no room");
    assert_eq!(client.int("INCR kept"), 2);
}

#[test]
fn members_restart_and_elect_a_leader_on_disks_that_another_program_has_filled() {
    let mut group = start_group(3, &[]);
    group.iter_mut().for_each(|member| drop(member.server.take().unwrap().stop()));
    group.iter().for_each(|member| member.leave_free(Some(0)));
    group.iter_mut().for_each(Member::start);
    let refuses = |member: &Member| {
        member.run("SET a 1").is_some_and(|it| text(&it).contains("its disk is full"))
    };
    wait_until("a leader refuses writes", || group.iter().any(refuses));
    let reads = |member: &Member| member.run("GET kept").is_some_and(|it| text(&it) == "1");
    wait_until("every member reads", || group.iter().all(reads));
}

#[test]
fn a_write_that_no_disk_takes_has_an_unknown_outcome_and_holds_up_no_read() {
    for (size, failing) in [(1, Operation::Sync), (3, Operation::Write)] {
        let group = start_group(size, &[]);
        let leader = &group[commit(&group, "SET a 1")];
        let (mut writer, mut reader) = (leader.client(), leader.client());
        group
            .iter()
            .for_each(|member| member.disk.on_each(move |operation, _| operation != failing));
        assert_has(&writer.run("INCR kept"), "-IOERR the outcome is unknown");
        assert_eq!(reader.int("GET kept"), 1);
        assert_has(&writer.run("INCR kept"), "-MISCONF");
        // A message goes through the log only to reach followers.
        assert_has(&writer.run("PUBLISH news 1"), if size == 1 { ":0" } else { "-MISCONF" });
        leader.wait_for_problem("disk", "its log cannot be written", 503);

        group.iter().for_each(|member| member.disk.stop_failing());
        let leader = &group[commit(&group, "SET a 2")];
        assert_eq!(leader.client().int("GET kept"), 2);
        // What was written anew after the failure must be on the disk.
        let mut group = group;
        let crashed: Vec<Disk> = group.iter().map(|member| member.disk.crashed()).collect();
        group.iter_mut().for_each(|member| drop(member.server.take().unwrap().stop()));
        for (member, disk) in group.iter_mut().zip(crashed) {
            member.disk = disk;
            member.start();
        }
        assert_eq!(group[commit(&group, "SET a 3")].client().int("GET kept"), 2);
    }
}

#[test]
fn a_leader_whose_disk_is_full_hands_over_to_one_with_room_and_cannot_be_given_the_lead_back() {
    let group = start_group(3, &[]);
    let old = commit(&group, "SET a 1");
    group[old].leave_free(Some(0));
    wait_until("another member takes the writes", || commit(&group, "SET a 2") != old);
    let new = &group[commit(&group, "SET a 3")];
    new.wait_for_problem("follower", "disk", 200);
    let refusal = new.client().run(&format!("GROUP TRANSFER {}", group[old].settings[0].1));
    assert_has(&refusal, "has a full or failing disk");
    assert_eq!(new.client().run("SET a 4"), "+OK");
}

#[test]
fn a_snapshot_that_does_not_fit_is_given_up_before_it_fills_the_disk() {
    let group = start_group(1, &[("auto-aof-rewrite-percentage", "0"), ("rdbcompression", "no")]);
    let (member, mut client) = (&group[0], group[0].client());
    assert_eq!(
        client.int(&format!("SETRANGE large {} x", 20 * MEGABYTE)),
        20 * MEGABYTE as i64 + 1
    );
    member.leave_free(Some(14 * MEGABYTE));
    let (disk, least_free) = (member.disk.clone(), Arc::new(Mutex::new(u64::MAX)));
    let (least, size) = (Arc::clone(&least_free), member.capacity.lock().unwrap().unwrap());
    member.disk.on_each(move |_, _| {
        let mut least = least.lock().unwrap();
        *least = size.saturating_sub(disk.used()).min(*least);
        true
    });
    assert!(client.run("BGREWRITEAOF").starts_with('+'));
    member.wait_for_problem("compaction", "no space is left", 200);
    assert!(*least_free.lock().unwrap() >= 5 * MEGABYTE);
    assert_eq!(client.int("INCR kept"), 2);

    member.disk.stop_failing();
    member.leave_free(None);
    member.wait_until_healthy();
    assert!(member.disk.contents("group/snapshot").len() as u64 > 20 * MEGABYTE);
}

#[test]
fn the_log_is_compacted_early_on_a_small_disk() {
    let group = start_group(1, &[]);
    group[0].leave_free(Some(36 * MEGABYTE));
    let (mut client, value) = (group[0].client(), "x".repeat(1 << 20));
    for _ in 0..20 {
        assert_eq!(text(&client.call(&["SET", "same", &value])), "OK");
    }
    wait_until("the log has shrunk", || group[0].disk.used() < 12 * MEGABYTE);
}
