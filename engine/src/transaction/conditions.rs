//! EXEC's own conditions, as in Valkey: `EXEC [IFEQ key value | IFNE key value | NX key | XX key]...`.

use std::sync::Arc;

use tuttidb_store::db::DbKey;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Blob, Str};

use super::Context;
use crate::message::{Abort, Failure};
use crate::spec::args::Keyword;
use crate::spec::{Access, Args, Command, Flags, FoundKeys};

#[derive(Clone, Copy)]
enum Test<'a> {
    Equal(&'a [u8]),
    Unequal(&'a [u8]),
    Missing,
    Exists,
}

struct Condition<'a> {
    name: &'static str,
    test: Test<'a>,
    /// The index of its key among EXEC's words.
    key: usize,
}

fn parse<'a>(args: &[&'a [u8]]) -> Result<Vec<Condition<'a>>> {
    let (mut conditions, mut at) = (Vec::new(), 1);
    while let Some(word) = args.get(at) {
        let (name, test, len) = match (Keyword::new(word).lower(), &args[at + 1..]) {
            (b"ifeq", [_, value, ..]) => ("ifeq", Test::Equal(value), 3),
            (b"ifne", [_, value, ..]) => ("ifne", Test::Unequal(value), 3),
            (b"nx", [_, ..]) => ("nx", Test::Missing, 2),
            (b"xx", [_, ..]) => ("xx", Test::Exists, 2),
            // With no condition in sight, the error is that of Redis, whose EXEC has no arguments.
            (word, _) if at == 1 && !matches!(word, b"ifeq" | b"ifne" | b"nx" | b"xx") => {
                return Err(Error::arity("exec"));
            }
            _ => return Err(Error::new("ERR invalid check condition syntax")),
        };
        conditions.push(Condition { name, test, key: at + 1 });
        at += len;
    }
    Ok(conditions)
}

pub fn check_syntax(args: Args) -> Result {
    parse(args).map(drop)
}

pub fn keys(args: Args) -> FoundKeys {
    let conditions = parse(args).unwrap_or_default();
    conditions.iter().map(|condition| (condition.key, Access::RO | Access::ACCESS)).collect()
}

impl Context<'_> {
    /// Tests the conditions in order, and stops at the first that is false.
    pub(super) fn check_conditions(
        &mut self,
        exec: &'static Command,
        words: &[Blob],
    ) -> Result<(), Arc<Abort>> {
        let args: Vec<&[u8]> = words.iter().map(|word| &**word).collect();
        let refused = |error| {
            Arc::new(Abort::Refused(Failure { position: 0, command: exec.name.into(), error }))
        };
        self.admit_as(exec, &args, Flags::READONLY).map_err(refused)?;
        for (position, Condition { name, test, key }) in (1..).zip(parse(&args).map_err(refused)?) {
            if !self.holds(test, args[key]).map_err(refused)? {
                let key = DbKey { db: self.store.db, key: words[key].clone() };
                return Err(Arc::new(Abort::ExecCondition { position, condition: name, key }));
            }
        }
        Ok(())
    }

    fn holds(&mut self, test: Test, key: &[u8]) -> Result<bool> {
        Ok(match test {
            Test::Equal(value) => self.store.get::<Str>(key)?.is_some_and(|held| *held == *value),
            Test::Unequal(value) => self.store.get::<Str>(key)?.is_none_or(|held| *held != *value),
            Test::Missing => !self.store.exists(key),
            Test::Exists => self.store.exists(key),
        })
    }
}
