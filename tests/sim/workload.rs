//! The transactions that clients send, and the data that a serial run of them gives.
//!
//! Each transaction appends its number to the list `log`, and ends by reading all the data. So every
//! reply shows the order in which transactions have committed, and what they must have left.

use tuttidb_proto::Reply;

use crate::time::{below, one_in, pick, random};

const ACCOUNTS: [&str; 3] = ["a", "b", "c"];

/// `#` is the transaction's number. They leave the entries 4-0 and 5-0, and that number in `mask` and `tally`.
const PROCESSING: [&str; 15] = [
    "XCFGSET tasks IDMP-MAXSIZE 50",
    "XREADGROUP GROUP g first COUNT 4 STREAMS tasks >",
    "XACKDEL tasks g ACKED IDS 1 1-0",
    "XDELEX tasks DELREF IDS 1 2-0",
    "XNACK tasks g FAIL IDS 1 4-0",
    "XREADGROUP GROUP g second COUNT 1 CLAIM 0 STREAMS tasks >",
    "XACK tasks g 3-0",
    "XTRIM tasks MAXLEN 0 ACKED",
    "SET seal open IFDNE 0000000000000000",
    "SET seal # IFEQ open",
    "BITOP ONE mask seal nothing",
    "DELEX seal IFEQ #",
    "ZADD draft 7 #",
    "ZUNIONSTORE tally 2 draft draft AGGREGATE COUNT",
    "DEL draft",
];

#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// With `is_guarded`, TX.REQUIRE keeps the balance from going below zero.
    Transfer { from: usize, to: usize, amount: i64, is_guarded: bool },
    /// Writes one more than the value of `counter` that the client read under WATCH.
    Increment { seen: i64 },
    /// Queues a job, which some client takes with BLMOVE.
    Enqueue,
    /// Appends to a key that expires.
    Lease,
    /// Adds two members to a set, and pops a random one.
    Draw,
    /// Writes hash fields, some of which expire.
    Hold,
    /// Adds an entry to a stream twice under one idempotent ID, and sets two keys to its number.
    Announce,
    /// Works through a new stream's entries in a group, and copies its number from key to key.
    Process,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    /// One command fails, and as in Redis the others stay.
    FailingCommand,
    /// One command fails under TX.ATOMIC, so it must roll back.
    Rollback,
    /// Its client is killed before EXEC.
    Abandoned,
}

#[derive(Clone, Copy, Debug)]
pub struct Transaction {
    pub work: Work,
    pub flaw: Option<Flaw>,
    pub is_durable: bool,
    pub is_script: bool,
    /// Where its TX.ONCE stands. A transaction that has one is sent again if its reply is lost.
    pub once: Option<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    First,
    AfterWrites,
}

impl Transaction {
    /// `seen` is the value of `counter`, if the client has watched and read it.
    pub fn choose(seen: Option<i64>, has_aof: bool) -> Self {
        let (from, to, amount, is_guarded) = (below(3), below(3), random(1..9), one_in(2));
        let transfer = Work::Transfer { from, to, amount, is_guarded };
        let other = pick(&[
            Work::Enqueue,
            Work::Lease,
            Work::Draw,
            Work::Hold,
            Work::Announce,
            Work::Process,
        ]);
        let unwatched = pick(&[transfer, other, other]);
        let flaw = pick(&[Flaw::FailingCommand, Flaw::Rollback, Flaw::Abandoned]);
        Self {
            work: seen.map_or(unwatched, |seen| Work::Increment { seen }),
            flaw: Some(flaw).filter(|_| one_in(6)),
            is_durable: has_aof && one_in(4),
            is_script: cfg!(feature = "lua") && one_in(30),
            once: pick(&[None, None, Some(Place::First), Some(Place::AfterWrites)]),
        }
    }

    /// Its requests, from MULTI to the last one before EXEC.
    pub fn requests(&self, number: usize) -> Vec<String> {
        let once_at = |place| {
            (self.once == Some(place)).then(|| format!("TX.ONCE receipt:{number} 100000000"))
        };
        let mut requests = vec!["MULTI".to_string()];
        requests.extend(once_at(Place::First));
        requests.extend(self.is_durable.then(|| "TX.DURABLE".into()));
        requests.extend((self.flaw == Some(Flaw::Rollback)).then(|| "TX.ATOMIC".into()));
        let mut writes = vec![format!("RPUSH log {number}")];
        match self.work {
            Work::Transfer { from, to, amount, is_guarded } => {
                let (from, to) = (ACCOUNTS[from], ACCOUNTS[to]);
                requests.push(format!("INCRBY {from} 0"));
                requests.extend(is_guarded.then(|| format!("TX.REQUIRE GE {amount} GET {from}")));
                writes.extend([format!("DECRBY {from} {amount}"), format!("INCRBY {to} {amount}")]);
            }
            Work::Increment { seen } => writes.push(format!("SET counter {}", seen + 1)),
            Work::Enqueue => writes.push(format!("RPUSH jobs {number}")),
            Work::Lease => {
                writes.extend([format!("APPEND lease {number},"), "PEXPIRE lease 300".into()]);
            }
            Work::Draw => {
                writes.extend([format!("SADD pool {number} -{number}x"), "SPOP pool".into()]);
            }
            Work::Hold => writes.extend([
                "HINCRBY holds recent 1".into(),
                "HPEXPIRE holds 300 FIELDS 1 recent".into(),
                format!("HSETEX holds PX 1 FIELDS 3 left {number} right {number} spare {number}"),
                "HGETEX holds PX 100 FIELDS 2 left right".into(),
                "HGETDEL holds FIELDS 1 spare".into(),
                format!("HSETEX holds PX 1 FIELDS 1 last {number}"),
                "HPERSIST holds FIELDS 1 last".into(),
            ]),
            Work::Announce => {
                let add = format!("XADD news IDMP producer {number} * number {number}");
                let set = format!("MSETEX 2 first {number} second {number} EX 100000000");
                writes.extend([add.clone(), set, add]);
            }
            Work::Process => {
                writes.extend(["DEL tasks", "XGROUP CREATE tasks g 0 MKSTREAM"].map(String::from));
                writes.extend((1..=5).map(|id| format!("XADD tasks {id}-0 number {number}")));
                writes.extend(PROCESSING.map(|command| command.replace('#', &number.to_string())));
            }
        }
        let count = if number.is_multiple_of(2) { "INCR count" } else { "INCREX count" };
        writes.extend(["SELECT 1", count, "SELECT 0"].map(String::from));
        if self.is_script {
            let calls =
                writes.iter().map(|it| format!("redis.call('{}');", it.replace(' ', "','")));
            writes = vec![format!("EVAL {} 0", calls.collect::<String>())];
        }
        requests.extend(writes);
        requests.extend(once_at(Place::AfterWrites));
        let fails = match self.flaw {
            Some(Flaw::Rollback) => true,
            // TX.REQUIRE would make this a rollback too.
            Some(Flaw::FailingCommand) => !self.is_guarded(),
            _ => false,
        };
        requests.extend(fails.then(|| "INCR log".into()));
        requests.extend(READS.map(String::from));
        requests
    }

    /// A resend has no WATCH, so under TX.ONCE the EXEC has the condition too.
    pub fn exec(&self) -> String {
        match (self.work, self.once) {
            (Work::Increment { seen: 0 }, Some(_)) => "EXEC NX counter".into(),
            (Work::Increment { seen }, Some(_)) => format!("EXEC IFEQ counter {seen}"),
            _ => "EXEC".into(),
        }
    }

    pub fn is_guarded(&self) -> bool {
        matches!(self.work, Work::Transfer { is_guarded: true, .. })
    }
}

/// Reads all the data, and whether the server is a primary.
pub const READS: [&str; 16] = [
    "ROLE",
    "TIME",
    "PEXPIRETIME lease",
    "LRANGE log 0 -1",
    "MGET a b c counter lease first second mask seal",
    "HMGET holds recent left right spare last",
    "HPEXPIRETIME holds FIELDS 1 recent",
    "XLEN news",
    "XRANGE tasks - +",
    "ZRANGE tally 2 2 BYSCORE",
    "LRANGE done 0 -1",
    "LRANGE jobs 0 -1",
    "SMEMBERS pool",
    "SELECT 1",
    "GET count",
    "SELECT 0",
];

/// All the data of a server at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Data {
    pub log: Vec<usize>,
    pub balances: [i64; 3],
    pub counter: i64,
    pub lease: String,
    /// In milliseconds since 1970.
    pub lease_expiry: i64,
    /// Those that have been taken, then those that wait.
    pub jobs: Vec<usize>,
    pub taken_jobs: usize,
    pub pool: Vec<String>,
    pub count: i64,
    pub holds: Holds,
    /// The transaction that was the last to hold, and to announce.
    pub last_hold: Option<i64>,
    pub last_news: Option<i64>,
    pub news: i64,
    pub last_processed: Option<i64>,
}

/// The hash fields that expire.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holds {
    /// Counts the holds since it last expired.
    pub recent: i64,
    pub recent_expiry: i64,
    /// The last hold, until it expires.
    pub pair: Option<i64>,
}

pub fn text(reply: &Reply) -> &str {
    match reply {
        Reply::Bulk(bytes) | Reply::Status(bytes) | Reply::Error(bytes) => {
            str::from_utf8(bytes).unwrap()
        }
        Reply::Null => "",
        _ => panic!("{reply:?} is not a string"),
    }
}

pub fn number(reply: &Reply) -> i64 {
    match reply {
        Reply::Null => 0,
        Reply::Int(number) => *number,
        _ => text(reply).parse().unwrap(),
    }
}

pub fn items(reply: &Reply) -> &[Reply] {
    if let Reply::Array(items) = reply { items } else { panic!("{reply:?} is not an array") }
}

impl Data {
    /// Takes the replies to [`READS`] from the end of EXEC's, and says whether a primary gave them.
    pub fn parse(replies: &[Reply]) -> (Self, bool) {
        let replies = replies.last_chunk::<{ READS.len() }>().expect("there are enough replies");
        let [role, time, lease_expiry, log, strings, fields, field_expiry, news, rest @ ..] =
            replies;
        let [tasks, tally, done, jobs, pool, _, count, _] = rest;
        let optional = |reply: &Reply| (*reply != Reply::Null).then(|| number(reply));
        let [recent, left, right, spare, last_hold] = items(fields) else { panic!("{fields:?}") };
        assert!(left == right && *spare == Reply::Null, "half a hold shows in {fields:?}");
        let numbers = |list| items(list).iter().map(|item| number(item) as usize);
        let strings = items(strings);
        assert_eq!(strings[5], strings[6], "half an MSETEX shows");
        let last_processed = optional(&strings[7]);
        let task = |it| (text(&items(it)[0]), number(&items(&items(it)[1])[1]));
        let kept = last_processed.into_iter().flat_map(|it| [("4-0", it), ("5-0", it)]);
        assert!(
            items(tasks).iter().map(task).eq(kept)
                && items(tally).iter().map(number).eq(last_processed)
                && strings[8] == Reply::Null,
            "half the processing shows in {tasks:?}, {tally:?} and {strings:?}"
        );
        let mut pool: Vec<String> = items(pool).iter().map(|it| text(it).into()).collect();
        pool.sort();
        let data = Self {
            log: numbers(log).collect(),
            balances: [0, 1, 2].map(|account| number(&strings[account])),
            counter: number(&strings[3]),
            lease: text(&strings[4]).into(),
            lease_expiry: number(lease_expiry),
            jobs: numbers(done).chain(numbers(jobs)).collect(),
            taken_jobs: items(done).len(),
            pool,
            count: number(count),
            holds: Holds {
                recent: number(recent),
                recent_expiry: number(&items(field_expiry)[0]),
                pair: optional(left),
            },
            last_hold: optional(last_hold),
            last_news: optional(&strings[5]),
            news: number(news),
            last_processed,
        };
        let now = number(&items(time)[0]) * 1000 + number(&items(time)[1]) / 1000;
        assert!(
            (data.lease.is_empty() || data.lease_expiry >= now)
                && (data.holds.recent == 0 || data.holds.recent_expiry >= now),
            "at {now}, {data:?} has expired"
        );
        (data, text(&items(role)[0]) == "master")
    }

    /// Checks that this is what the transactions in `log` give when run one after another.
    pub fn check(&self, transactions: &[Transaction]) -> Result<(), String> {
        let (mut serial, mut draws) = (Self::default(), 0);
        for &number in &self.log {
            match transactions[number].work {
                Work::Transfer { from, amount, is_guarded: true, .. }
                    if serial.balances[from] < amount =>
                {
                    return Err(format!("{number} committed although its condition was false"));
                }
                Work::Transfer { from, to, amount, .. } => {
                    serial.balances[from] -= amount;
                    serial.balances[to] += amount;
                }
                Work::Increment { seen } if seen != serial.counter => {
                    return Err(format!("{number} committed although its watched key changed"));
                }
                Work::Increment { .. } => serial.counter += 1,
                Work::Enqueue => serial.jobs.push(number),
                Work::Lease => serial.lease += &format!("{number},"),
                Work::Draw => draws += 1,
                Work::Hold => {
                    serial.holds.recent += 1;
                    serial.last_hold = Some(number as i64);
                }
                Work::Process => serial.last_processed = Some(number as i64),
                Work::Announce => {
                    serial.news += 1;
                    serial.last_news = Some(number as i64);
                }
            }
        }
        let is_whole = (self.balances, self.counter) == (serial.balances, serial.counter)
            && self.jobs == serial.jobs
            && serial.lease.ends_with(&self.lease)
            && self.holds.recent <= serial.holds.recent
            && self.holds.pair.is_none_or(|pair| Some(pair) == serial.last_hold)
            && (self.last_hold, self.last_news) == (serial.last_hold, serial.last_news)
            && (self.news, self.last_processed) == (serial.news, serial.last_processed)
            && (self.pool.len(), self.count as usize) == (draws, self.log.len());
        is_whole.then_some(()).ok_or_else(|| format!("half a transaction shows in {self:?}"))
    }
}
