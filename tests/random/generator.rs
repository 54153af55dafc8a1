//! Makes random commands, valid and not, from the syntax strings of the command table.

use std::io::Write;

use fastrand::Rng;
use tuttidb_engine::command_table;
use tuttidb_engine::spec::syntax::{self, Argument, Shape};
use tuttidb_engine::spec::{Command, Flags};
use tuttidb_proto::{parse_int, split_words, write_request};

use crate::support::{Client, Reply, seed};

pub type Words = Vec<Vec<u8>>;

pub fn words(line: &str) -> Words {
    split_words(line.as_bytes()).unwrap()
}

pub fn send(client: &mut Client, commands: &[Words]) {
    let mut bytes = Vec::new();
    commands.iter().for_each(|words| write_request(&mut bytes, words));
    client.stream.write_all(&bytes).unwrap();
}

pub fn pipeline(client: &mut Client, commands: &[Words]) -> Vec<Reply> {
    send(client, commands);
    commands.iter().map(|_| client.read()).collect()
}

pub fn transaction(commands: &[Words]) -> Vec<Words> {
    [&[words("MULTI")], commands, &[words("EXEC")]].concat()
}

/// The command table's row for `words`, if the command exists and the arity is right.
pub fn row(words: &[Vec<u8>]) -> Option<&'static Command> {
    command_table().resolve(words.iter().map(Vec::as_slice)).ok()
}

/// The command that a script is asked to run, or else the command itself.
pub fn inner_command(words: &[Vec<u8>]) -> &[Vec<u8>] {
    let script = row(words).filter(|row| row.is(Flags::SCRIPT) && row.syntax.contains("numkeys"));
    let keys = script.and_then(|_| usize::try_from(parse_int(&words[2])?).ok());
    keys.and_then(|keys| words.get(3..)?.get(keys..)).map_or(words, inner_command)
}

/// Commands that Redis 7.2 lacks, or has with fewer arguments.
pub fn is_extension(row: &Command) -> bool {
    row.name.starts_with("tx.")
        || matches!(row.name, "delex" | "delifeq" | "exec")
        || matches!(row.name, "digest" | "increx" | "msetex" | "clusterscan" | "trimslots")
        || matches!(row.name, "client|capa" | "client|import-source" | "script|show")
        || matches!(row.name, "cluster|inspect" | "cluster|control" | "cluster|record")
        || matches!(row.name, "cluster|migration" | "cluster|slot-stats")
        || row.name.starts_with("commandlog")
        || row.name.starts_with("group")
        || matches!(row.name, "xackdel" | "xdelex" | "xnack" | "xcfgset" | "xidmprecord")
        || row.syntax.contains("numfields")
}

/// The commands that can give a hash field an expiry.
pub fn expires_fields(row: &Command) -> bool {
    row.is(Flags::WRITE)
        && row.syntax.contains("numfields")
        && !matches!(row.name, "hgetdel" | "hpersist")
}

/// The options of a command that Redis 7.2 lacks, apart from those of streams.
fn newer_options(row: &Command) -> &'static [&'static str] {
    match row.name {
        "set" => &["IFEQ", "IFNE", "IFDEQ", "IFDNE"],
        "bitop" => &["DIFF", "DIFF1", "ANDOR", "ONE"],
        "zunion" | "zunionstore" | "zinter" | "zinterstore" => &["COUNT"],
        "hscan" | "zscan" => &["NOVALUES", "NOSCORES"],
        "geosearch" | "geosearchstore" => &["BYPOLYGON"],
        _ => &[],
    }
}

/// The commands on data. This leaves out every command that could reach another host or stop the
/// server, because each of those is flagged `ADMIN` or `NO_UNDO`.
pub fn data_commands() -> impl Iterator<Item = &'static Command> {
    let others = ["select", "echo", "script|load", "script|exists"];
    command_table().all().iter().filter(move |row| {
        (row.is(Flags::DATA) || others.contains(&row.name))
            && !row.is(Flags::ADMIN | Flags::NO_UNDO | Flags::ONCE)
            && !matches!(row.name, "lolwut" | "clusterscan" | "trimslots")
    })
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// Everything that tuttidb has.
    Own,
    /// The part of `Own` whose data and effects Redis 8.8 keeps the same way.
    Current,
    /// The part of `Own` whose data and effects Redis 7.0 can read.
    Portable,
    /// What Redis 7.2 has too.
    Redis,
    /// The part of `Redis` that leaves the same data on any two servers.
    Repeatable,
}

pub struct Generator {
    pub rng: Rng,
    dialect: Dialect,
    rows: Vec<&'static Command>,
    /// The latest stream ID. It grows, so that XADD accepts most new IDs.
    pub(crate) last_id: u64,
}

impl Generator {
    pub fn new(dialect: Dialect) -> Self {
        let rows = data_commands().filter(|row| match dialect {
            Dialect::Own => true,
            // The iid of an old entry has expired, and Redis removes it some time later.
            Dialect::Current => row.name != "xidmprecord",
            Dialect::Portable => {
                !expires_fields(row) && !matches!(row.name, "xnack" | "xcfgset" | "xidmprecord")
            }
            _ => !is_extension(row),
        });
        Self { rng: Rng::with_seed(seed()), dialect, rows: rows.collect(), last_id: 200 }
    }

    /// Adds the commands that give hash fields an expiry, or takes them away.
    pub fn with_field_expiry(mut self, is_wanted: bool) -> Self {
        self.rows.retain(|row| !expires_fields(row));
        self.rows.extend(data_commands().filter(|row| is_wanted && expires_fields(row)));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.rows.retain(|row| row.name != name);
        self
    }

    pub fn one_in(&mut self, n: usize) -> bool {
        self.rng.usize(..n) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    pub fn any_row(&mut self) -> &'static Command {
        loop {
            let row = self.rows[self.rng.usize(..self.rows.len())];
            if !row.name.contains("flush") && row.name != "swapdb" || self.one_in(8) {
                return row;
            }
        }
    }

    /// A random command, which is usually well formed.
    pub fn command(&mut self) -> Words {
        let row = self.any_row();
        self.attempt_at(row)
    }

    pub fn attempt_at(&mut self, row: &'static Command) -> Words {
        loop {
            let mut words = self.command_of(row);
            if self.one_in(7) {
                self.corrupt(&mut words, 1 + usize::from(row.is_subcommand()));
            }
            if self.is_safe_to_test(&words) {
                return words;
            }
        }
    }

    /// A random command that MULTI would queue.
    pub fn queueable(&mut self) -> Words {
        loop {
            let words = self.command();
            if row(&words).is_some_and(|row| !row.is(Flags::GUARD)) {
                return words;
            }
        }
    }

    /// A single command or a whole transaction. It never blocks.
    pub fn step(&mut self) -> Vec<Words> {
        let count = if self.one_in(6) { self.rng.usize(2..6) } else { 1 };
        let commands: Vec<Words> = (0..count).map(|_| self.command()).collect();
        let may_block = row(&commands[0]).is_some_and(|row| row.is(Flags::BLOCKING));
        if count > 1 || may_block { transaction(&commands) } else { commands }
    }

    /// Runs that many steps, whatever their replies are.
    pub fn run(&mut self, client: &mut Client, steps: usize) {
        let commands: Vec<Words> = (0..steps).flat_map(|_| self.step()).collect();
        pipeline(client, &commands);
    }

    /// A random command that follows the syntax of `row`.
    pub fn command_of(&mut self, row: &'static Command) -> Words {
        loop {
            let mut draft = Draft { row, words: words(&row.name.replace('|', " ")), count: None };
            if row.is(Flags::SCRIPT | Flags::GUARD) && row.syntax.contains("[arg") {
                self.wrap(&mut draft);
            } else {
                self.sequence(&syntax::parse(row.syntax), &mut draft);
            }
            if self.is_safe_to_test(&draft.words) {
                return draft.words;
            }
        }
    }

    /// Completes a command that runs another one, such as EVAL or TX.REQUIRE.
    fn wrap(&mut self, draft: &mut Draft) {
        let inner = loop {
            let row = self.any_row();
            let suits = row.is(Flags::READONLY) || !draft.row.is(Flags::READONLY) || self.one_in(9);
            if suits && !row.is(Flags::SCRIPT | Flags::GUARD) {
                break self.command_of(row);
            }
        };
        self.sequence(&syntax::parse(draft.row.syntax)[..2], draft);
        if let Some(count) = draft.count {
            (0..count).for_each(|_| draft.words.push(self.key(draft.row).into()));
        }
        draft.words.extend(inner);
    }

    fn sequence(&mut self, arguments: &[Argument], draft: &mut Draft) {
        for argument in arguments {
            if argument.is_optional && self.rng.usize(..5) >= 2 {
                continue;
            }
            // Keys, and the weights or IDs that go with them, come in equal numbers.
            let is_counted = matches!(&argument.shape, Shape::Value(name)
                if matches!(name.as_str(), "key" | "weight" | "id"))
                || draft.count.is_some()
                    && (matches!(draft.row.name, "msetex" | "geosearch" | "geosearchstore")
                        || draft.row.syntax.contains("numfields"));
            let times = match self.rng.usize(1..4) {
                _ if !argument.repeats => 1,
                times if is_counted => *draft.count.get_or_insert(times),
                times => times,
            };
            (0..times).for_each(|_| self.shape(&argument.shape, draft));
        }
    }

    fn shape(&mut self, shape: &Shape, draft: &mut Draft) {
        match shape {
            Shape::Token(token) if self.one_in(4) => draft.words.push(token.to_lowercase().into()),
            Shape::Token(token) => draft.words.push(token.clone().into()),
            Shape::Value(name) if matches!(name.as_str(), "numkeys" | "numids" | "numfields") => {
                draft.words.push(draft.count.insert(self.rng.usize(1..4)).to_string().into());
            }
            Shape::Value(name) if name == "vertices" => {
                draft.words.push(draft.count.insert(self.rng.usize(2..7)).to_string().into());
            }
            Shape::Value(name) => draft.words.push(self.argument(draft.row, name)),
            Shape::Block(arguments) => self.sequence(arguments, draft),
            Shape::OneOf(choices) => {
                let choice = self.pick(choices);
                self.sequence(&[choice], draft);
            }
        }
    }

    /// Corrupts the arguments. The first `kept` words are the command's name, and stay as they are.
    fn corrupt(&mut self, words: &mut Words, kept: usize) {
        if words.len() == kept {
            return words.push(self.junk());
        }
        let (at, other) = (self.rng.usize(kept..words.len()), self.rng.usize(kept..words.len()));
        match self.rng.usize(..8) {
            0 => drop(words.remove(at)),
            1 => words.truncate(at),
            2 => words.swap(at, other),
            3 => words.extend(words[at..].to_vec()),
            4 => words.push(self.junk()),
            _ => words[at] = self.junk(),
        }
    }

    /// Returns false if the command would make a test's outcome depend on time, chance or the
    /// machine's memory.
    fn is_safe_to_test(&self, words: &[Vec<u8>]) -> bool {
        let is_in_script = inner_command(words).len() < words.len();
        let words = inner_command(words);
        let Some(row) = row(words) else { return true };
        let int = |at: usize| words.get(at).and_then(|word| parse_int(word));
        let is_short_time = |at: usize| int(at).is_some_and(|time| (1..100_000).contains(&time));
        let places = |token: &'static str| {
            (1..words.len()).filter(move |at| words[*at].eq_ignore_ascii_case(token.as_bytes()))
        };
        let has = |token| places(token).next().is_some();
        let has_short_time_after = |token| places(token).any(|at| is_short_time(at + 1));
        let is_repeatable = self.dialect == Dialect::Repeatable;
        let is_for_redis = matches!(self.dialect, Dialect::Redis | Dialect::Repeatable);
        let is_sent_to_a_peer = self.dialect != Dialect::Own && has("STORE");
        match row.name {
            // A map that has been a Lua table comes back in any order.
            "xinfo|stream" | "xinfo|groups" | "xinfo|consumers" => !(is_repeatable && is_in_script),
            "xadd" | "xtrim"
                if !matches!(self.dialect, Dialect::Own | Dialect::Current)
                    && ["ACKED", "IDMP", "IDMPAUTO"].into_iter().any(has) =>
            {
                false
            }
            "xadd" | "xtrim" if is_for_redis && (has("KEEPREF") || has("DELREF")) => false,
            "xread" if is_for_redis => !has("+"),
            "xreadgroup" => !(is_for_redis && has("CLAIM") || has_short_time_after("CLAIM")),
            "expire" | "pexpire" | "setex" | "psetex" | "restore" | "restore-asking" => {
                !is_short_time(2)
            }
            "hexpire" | "hpexpire" => !is_short_time(2),
            _ if is_for_redis && newer_options(row).iter().copied().any(has) => false,
            "set" | "getex" | "msetex" | "increx" | "hgetex" | "hsetex" => {
                !has_short_time_after("EX") && !has_short_time_after("PX")
            }
            "srandmember" | "hrandfield" | "zrandmember" => int(2).is_none_or(|n| n > -1000),
            "xclaim" | "xautoclaim" => !is_short_time(4),
            "xpending" => !has_short_time_after("IDLE"),
            "select" | "swapdb" | "move" | "copy" => {
                !(1..words.len()).any(|at| int(at).is_some_and(|db| (2..16).contains(&db)))
            }
            "xadd" => !is_repeatable || !has("*"),
            "spop" => !is_repeatable || int(2).is_some_and(|count| !(1..1000).contains(&count)),
            // Elements that compare equal are left in the order that the server holds them.
            "sort" | "sort_ro" if has("BY") && (is_repeatable || is_sent_to_a_peer) => {
                words[1].starts_with(b"list") && (has("nosort") || !has("LIMIT"))
            }
            // Redis finds no key in a PFMERGE without sources, and so lets any user run it.
            "pfmerge" => !is_repeatable || words.len() > 2,
            "zrangestore" if words[1].starts_with(b"words") => false,
            name if name.starts_with('z') && (name.contains("lex") || has("BYLEX")) => {
                !is_repeatable
                    || words[1 + usize::from(name == "zrangestore")].starts_with(b"words")
            }
            _ => true,
        }
    }
}

struct Draft {
    row: &'static Command,
    words: Words,
    /// How many keys the command has, once that has been chosen.
    count: Option<usize>,
}
