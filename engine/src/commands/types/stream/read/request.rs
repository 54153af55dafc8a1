//! Parses the arguments of XREAD and XREADGROUP.

use tuttidb_proto::parse_int;
use tuttidb_store::error::{self, Error, Result};

use crate::spec::args::{self, Keyword, Options};
use crate::spec::{Access, Args, FoundKeys};

pub struct Read<'a> {
    pub keys: Args<'a>,
    pub ids: Args<'a>,
    pub count: usize,
    /// `None` without BLOCK, and `Some(None)` to block forever.
    pub deadline: Option<Option<i64>>,
    /// The names of the group and the consumer.
    pub group_and_consumer: Option<[&'a [u8]; 2]>,
    pub needs_ack: bool,
    /// The argument of CLAIM.
    pub min_idle: Option<i64>,
}

/// The keys are the first half of what follows STREAMS.
pub fn keys(args: Args) -> FoundKeys {
    let mut at = 1;
    while let Some(word) = args.get(at) {
        at += match Keyword::new(word).lower() {
            b"noack" => 1,
            b"block" | b"count" | b"claim" => 2,
            b"group" => 3,
            b"streams" if (args.len() - at - 1).is_multiple_of(2) => {
                let keys = (at + 1..).take((args.len() - at - 1) / 2);
                return keys.map(|index| (index, Access::RO | Access::ACCESS)).collect();
            }
            _ => break,
        };
    }
    Vec::new()
}

fn parse_min_idle(arg: &[u8]) -> Result<i64> {
    match parse_int(arg) {
        None => Err(Error::new("ERR min-idle-time is not an integer or out of range")),
        Some(..0) => Err(Error::new("ERR min-idle-time must be a positive integer")),
        Some(millis) => Ok(millis),
    }
}

impl<'a> Read<'a> {
    pub fn parse(args: Args<'a>, in_group: bool, now: i64) -> Result<Self> {
        let (mut count, mut deadline, mut group_and_consumer, mut needs_ack) =
            (usize::MAX, None, None, true);
        let only_in_group = |option| {
            let hint = "is only supported by XREADGROUP. You called XREAD instead.";
            if in_group { Ok(()) } else { Err(format!("ERR The {option} option {hint}")) }
        };
        let (mut options, mut min_idle) = (Options(&args[1..]), None);
        loop {
            match options.keyword().ok_or(error::SYNTAX)?.lower() {
                b"block" => deadline = Some(args::timeout_millis(options.value()?, now)?),
                b"count" => match options.int()? {
                    ..=0 => count = usize::MAX,
                    most => count = most as usize,
                },
                b"group" => {
                    group_and_consumer = Some([options.value()?, options.value()?]);
                    only_in_group("GROUP")?;
                }
                b"claim" => {
                    let value = options.value()?;
                    only_in_group("CLAIM")?;
                    min_idle = Some(parse_min_idle(value)?);
                }
                b"noack" => {
                    needs_ack = false;
                    only_in_group("NOACK")?;
                }
                b"streams" if !options.0.is_empty() => break,
                _ => return Err(error::SYNTAX),
            }
        }
        let (keys, ids) = options.0.split_at(options.0.len() / 2);
        if keys.len() != ids.len() {
            let (name, sign) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            let rule = format!("for each stream key an ID or '{sign}' must be specified.");
            return Err(format!("ERR Unbalanced '{name}' list of streams: {rule}").into());
        }
        if in_group && group_and_consumer.is_none() {
            return Err(Error::new("ERR Missing GROUP option for XREADGROUP"));
        }
        Ok(Self { keys, ids, count, deadline, group_and_consumer, needs_ack, min_idle })
    }
}
