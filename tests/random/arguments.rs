//! Plausible values for arguments, by the names that syntax strings give them.

use tuttidb_engine::spec::Command;

use crate::generator::Generator;
use crate::sample::{FAMILIES, FAR_FUTURE, SCRIPTS, SERVER_MADE, library};

impl Generator {
    /// One of the choices that `text` separates with spaces.
    pub fn word(&mut self, text: &str) -> String {
        self.pick(&text.split(' ').collect::<Vec<_>>()).into()
    }

    /// A key that usually holds the type that the command works on.
    pub fn key(&mut self, row: &Command) -> String {
        let family = match row.family.name {
            _ if self.one_in(12) => self.pick(&FAMILIES).into(),
            _ if row.name.starts_with("sort") => self.word("list set sorted-set"),
            "sorted-set" if row.name.contains("lex") => "words".into(),
            _ if row.syntax.contains("BYLEX") && self.one_in(3) => "words".into(),
            family if FAMILIES.contains(&family) => family.into(),
            _ => self.pick(&FAMILIES).into(),
        };
        format!("{family}:{}", self.word("0 0 1 1 2"))
    }

    /// A hostile argument. No number here is both large and valid as a size, so none exhausts
    /// memory.
    pub fn junk(&mut self) -> Vec<u8> {
        let junk = " x -1 0 1 1.5 -0 +1 01 1e3 inf -inf nan ( [ - + * $ > NX COUNT 5000000000 \
                    9223372036854775807 -9223372036854775808 9223372036854775808";
        self.word(junk).into()
    }

    fn element(&mut self) -> Vec<u8> {
        match self.rng.usize(..20) {
            0 => "long".repeat(self.pick(&[16, 17, 600])).into(),
            1 => self.pick(&[&b""[..], b"\xff\r\n", b"1.5", b"-7", b"9223372036854775807"]).into(),
            2..6 => self.rng.usize(..12).to_string().into(),
            6..9 => format!("m{}", self.rng.usize(..160)).into(),
            _ => format!("m{}", self.rng.usize(..7)).into(),
        }
    }

    fn small(&mut self) -> String {
        self.word("0 0 1 1 2 3 5 -1 -1 -2 -4 70 130 -130 1000")
    }

    fn score(&mut self) -> String {
        self.word("0 0 1 2 3 -1 10 60 0.5 -2.25 0.1 1e10 inf -inf")
    }

    fn score_bound(&mut self) -> String {
        format!("{}{}", self.word("  ("), self.score())
    }

    fn lex_bound(&mut self) -> String {
        self.word("- + - + [m1 (m1 [m3 (m4 [m [z (")
    }

    fn stream_id(&mut self) -> String {
        match self.rng.usize(..6) {
            0 => format!("{}-{}", self.last_id - self.rng.u64(..5), self.rng.usize(..2)),
            1 => self.rng.usize(..120).to_string(),
            _ => format!("{}-0", self.rng.usize(..6)),
        }
    }

    /// An expiry time. It is long past or far off, and any two are so far apart that the clock
    /// cannot change their order.
    fn time(&mut self, start: i64, unit: i64) -> String {
        let time = (start + self.rng.i64(1000..1_000_000) * 100) * unit;
        if self.one_in(12) { self.word("0 -1") } else { time.to_string() }
    }

    pub fn argument(&mut self, row: &Command, name: &str) -> Vec<u8> {
        let text = match (row.family.name, name) {
            (_, "payload") if !row.name.starts_with("restore") => {
                return SERVER_MADE.libraries.clone();
            }
            (_, "payload") => return self.pick(&SERVER_MADE.payloads),
            (_, "sha1") => return self.pick(&SERVER_MADE.digests),
            (_, "key" | "key1" | "key2" | "newkey" | "source" | "destination") => self.key(row),
            (_, "db" | "index1" | "index2") => self.word("0 0 1 1 16"),
            ("generic" | "connection", "index") => self.word("0 0 0 1 16"),
            (_, "seconds") => self.time(0, 1),
            (_, "ttl") if self.rng.bool() => "0".into(),
            (_, "milliseconds" | "ttl") => self.time(0, 1000),
            (_, "unix-seconds") => self.time(FAR_FUTURE, 1),
            (_, "unix-milliseconds") => self.time(FAR_FUTURE, 1000),
            (_, "timeout") => self.word("0 1 0.5"),
            (_, "cursor") => "0".into(),
            (_, "type") => self.word("string hash list set zset stream"),
            (_, "pattern") if row.name.starts_with("sort") => {
                self.word("# nosort string:* hash:*->m1 hash:0->*")
            }
            (_, "pattern") => self.word("* m* *1 ?[0-3] s*:[^1]"),
            (_, "script") => self.pick(&SCRIPTS).into(),
            (_, "code") => library(self.rng.usize(..2)),
            (_, "library") => self.word("library0 library1"),
            (_, "function") => self.word("write0 write0 read0 write1"),
            (_, "channel") => self.word("channel0 channel1"),
            // The first is the digest of the sample's `string:0`.
            (_, "digest") => self.word("d0698444ed39c832 d0698444ed39c832 0123456789abcdef short"),
            ("string", "float") => self.score(),
            (_, "bit") => self.word("0 1"),
            (_, "encoding") => self.word("u1 i5 u8 i16 u63 i64"),
            ("bitmap", "offset") => self.word("0 1 7 9 45 100 2000 #2"),
            ("bitmap", "value" | "increment") => self.word("0 1 -1 200 9223372036854775807"),
            (_, "increment") if row.name.contains("float") => self.score(),
            (_, "score" | "weight") | ("sorted-set", "increment") => self.score(),
            (_, "min" | "max") if row.name.contains("lex") => self.lex_bound(),
            (_, "min" | "max") => self.score_bound(),
            ("sorted-set", "start" | "stop") if row.syntax.contains("BYLEX") && self.one_in(3) => {
                if self.rng.bool() {
                    self.lex_bound()
                } else {
                    self.score_bound()
                }
            }
            (_, "longitude") => format!("13.{}", self.rng.usize(..1000)),
            (_, "latitude") => format!("38.{}", self.rng.usize(..1000)),
            (_, "radius" | "width" | "height") => self.word("0 1 30 200 50000"),
            (_, "group") => self.word("group0 group0 group0 group1"),
            (_, "consumer") => self.word("consumer0 consumer1"),
            (_, "pid" | "iid") => self.word("a b c"),
            (_, "duration") => self.word("0 1000 86400"),
            (_, "min-idle-time") => self.word("0 0 0 1000000000000000"),
            ("stream", "id" | "last-id") if matches!(row.name, "xadd" | "xsetid") => {
                self.last_id += self.rng.u64(..3);
                self.last_id.to_string() + &self.word(" -0 -1 -*")
            }
            ("stream", "id") if row.name == "xreadgroup" && !self.one_in(3) => ">".into(),
            ("stream", "start") if self.rng.bool() => self.word("- - (2-0"),
            ("stream", "end") if self.rng.bool() => self.word("+ + (4"),
            ("stream", "start" | "end" | "id" | "lastid" | "max-deleted-id") => self.stream_id(),
            (_, "threshold") => self.word("0 2 4 100 105 1000"),
            (_, "count" | "limit" | "length") if !self.one_in(4) => self.word("1 1 2 3 10"),
            (_, "member" | "member1" | "member2" | "field" | "element" | "pivot" | "message")
            | (_, "value" | "expected") => return self.element(),
            _ => self.small(),
        };
        text.into()
    }
}
