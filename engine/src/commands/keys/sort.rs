//! SORT, which orders the items of a list, set or sorted set by their own values or by other keys.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;

use tuttidb_store::db::{Event, Expiry, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::parse_double;
use tuttidb_store::slots::{hash_tag, slot_of};
use tuttidb_store::value::{Blob, List, Value};

use crate::spec::args::Options;
use crate::spec::{Access, Args, FoundKeys};
use crate::transaction::{Context, commands};

// The keys that BY and GET read depend on the data, so they cannot be found from the arguments.
commands! { GENERIC;
    "sort" -2 sort [WRITE READS DENYOOM DANGEROUS]
        [at(1) => RO ACCESS, found(|_| Vec::new()) => RO ACCESS, found(destination) => OW UPDATE]
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] \
         [STORE destination]"
        "Returns or stores the items of a list, set or sorted set in order.";
    "sort_ro" -2 sort_ro [READONLY DANGEROUS] [at(1) => RO ACCESS, found(|_| Vec::new()) => RO ACCESS]
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]"
        "Returns the items of a list, set or sorted set in order.";
}

/// Finds the key after the last STORE.
fn destination(args: Args) -> FoundKeys {
    let (mut options, mut index) = (Options(args.get(2..).unwrap_or_default()), None);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"by" | b"get" => _ = options.value(),
            b"store" if options.value().is_ok() => index = Some(args.len() - options.0.len() - 1),
            _ => {}
        }
    }
    index.map(|index| (index, Access::OW | Access::UPDATE)).into_iter().collect()
}

/// A BY or GET pattern, which maps an item to a string.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`, the item itself.
    Item,
    /// `prefix*suffix` for a string, or `prefix*suffix->field` for a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// A pattern with no `*` finds nothing.
    Nothing,
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Self::Item } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(at) => Self::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    fn look_up<'s>(self, store: &'s mut Store, item: &'s [u8]) -> Option<Cow<'s, [u8]>> {
        match self {
            Self::Item => Some(item.into()),
            Self::Nothing => None,
            Self::Key { prefix, suffix, field } => {
                let now = store.time_for_fields();
                match (store.value(&[prefix, item, suffix].concat())?, field) {
                    (Value::String(string), None) => Some(string.contiguous()),
                    (Value::Hash(hash), Some(name)) => {
                        let (_, field) = hash.field(name)?;
                        (!field.is_expired(now)).then_some(field.value.into())
                    }
                    _ => None,
                }
            }
        }
    }
}

struct Sort<'a> {
    /// `None` means that the items are not sorted.
    by: Option<Pattern<'a>>,
    /// Never empty.
    gets: Vec<Pattern<'a>>,
    offset: i64,
    /// Negative for no limit.
    count: i64,
    is_descending: bool,
    is_alpha: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Sort<'a> {
    fn parse(cx: &Context, args: Args<'a>, may_store: bool) -> Result<Self> {
        let mut sort = Self {
            by: Some(Pattern::Item),
            gets: Vec::new(),
            offset: 0,
            count: -1,
            is_descending: false,
            is_alpha: false,
            destination: None,
        };
        let mut options = Options(&args[2..]);
        while let Some(word) = options.keyword() {
            match word.lower() {
                b"asc" => sort.is_descending = false,
                b"desc" => sort.is_descending = true,
                b"alpha" => sort.is_alpha = true,
                b"limit" if options.0.len() >= 2 => {
                    sort.offset = options.int()?;
                    sort.count = options.int()?;
                }
                b"store" if may_store => sort.destination = Some(options.value()?),
                b"get" => {
                    let get = Pattern::parse(options.value()?);
                    require_same_slot(cx, args, get, "GET")?;
                    sort.gets.push(get);
                    require_all_keys(cx, args, "GET")?;
                }
                b"by" => {
                    // Once a BY has turned sorting off, a later one does not turn it on again.
                    let by = Pattern::parse(options.value()?);
                    if matches!(by, Pattern::Key { .. }) {
                        require_same_slot(cx, args, by, "BY")?;
                        require_all_keys(cx, args, "BY")?;
                    }
                    sort.by =
                        (sort.by.is_some() && matches!(by, Pattern::Key { .. })).then_some(by);
                }
                _ => return Err(error::SYNTAX),
            }
        }
        if sort.gets.is_empty() {
            sort.gets.push(Pattern::Item);
        }
        Ok(sort)
    }

    /// Returns the range that LIMIT selects among `len` items.
    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.clamp(0, len as i64) as usize;
        start..usize::try_from(self.count).map_or(len, |count| len.min(start + count))
    }

    /// Returns the items that LIMIT selects, in sorted order.
    fn select<'v>(&self, cx: &mut Context, value: &'v Value) -> Result<Vec<&'v [u8]>> {
        // Without sorting, only the items that LIMIT selects need to be read.
        let wanted = |len: usize| match (self.by, self.window(len)) {
            (Some(_), _) => 0..len,
            (None, window) if self.is_descending => len - window.end..len - window.start,
            (None, window) => window,
        };
        let mut items: Vec<&[u8]> = match value {
            Value::List(list) => list.range(wanted(list.len())).collect(),
            Value::Zset(zset) => zset.range(wanted(zset.len())).map(|(member, _)| member).collect(),
            // A set's order is arbitrary, so neither a replayed STORE nor a script may depend on
            // it.
            Value::Set(set) if self.destination.is_some() || cx.is_nested() => {
                let mut members: Vec<&[u8]> = set.iter().collect();
                members.sort_unstable();
                members[wanted(set.len())].to_vec()
            }
            Value::Set(set) if self.by.is_some() => set.iter().collect(),
            Value::Set(set) => return Ok(set.at_positions(self.window(set.len())).collect()),
            _ => return Err(error::WRONG_TYPE),
        };
        match self.by {
            None => {
                if self.is_descending {
                    items.reverse();
                }
                Ok(items)
            }
            Some(Pattern::Item) if self.is_alpha => self.order(items, Ok),
            Some(by) if self.is_alpha => {
                self.order(items, |item| Ok(by.look_up(cx.store, item).as_deref().map(Blob::new)))
            }
            Some(by) => self.order(items, |item| {
                Ok((by.look_up(cx.store, item).as_deref().map_or(Ok(0.0), number)?, item))
            }),
        }
    }

    /// Sorts by weight and applies LIMIT. The sort is stable.
    fn order<'v, W: PartialOrd>(
        &self,
        items: Vec<&'v [u8]>,
        mut weigh: impl FnMut(&'v [u8]) -> Result<W>,
    ) -> Result<Vec<&'v [u8]>> {
        let mut weighed = Vec::with_capacity(items.len());
        for (index, item) in items.iter().enumerate() {
            weighed.push((weigh(item)?, index));
        }
        let compare = |(a, a_index): &(W, usize), (b, b_index): &(W, usize)| {
            let order = a.partial_cmp(b).unwrap_or(Ordering::Equal);
            if self.is_descending { order.reverse() } else { order }.then(a_index.cmp(b_index))
        };
        // Only the items that LIMIT selects need to be put in order.
        let Range { start, end } = self.window(weighed.len());
        if end < weighed.len() {
            weighed.select_nth_unstable_by(end, compare);
        }
        if 0 < start && start < end {
            weighed[..end].select_nth_unstable_by(start, compare);
        }
        weighed[start..end].sort_unstable_by(compare);
        Ok(weighed[start..end].iter().map(|(_, index)| items[*index]).collect())
    }

    /// Calls `visit` with the result of each GET for each item.
    fn project(&self, store: &mut Store, items: &[&[u8]], mut visit: impl FnMut(Option<&[u8]>)) {
        for item in items {
            self.gets.iter().for_each(|get| visit(get.look_up(store, item).as_deref()));
        }
    }
}

fn number(text: &[u8]) -> Result<f64> {
    let number = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    let number = number.filter(|number| !number.is_subnormal());
    number.ok_or(Error::new("ERR One or more scores can't be converted into double"))
}

fn sort(cx: &mut Context, args: Args) -> Result {
    run(cx, args, true)
}

fn sort_ro(cx: &mut Context, args: Args) -> Result {
    run(cx, args, false)
}

/// BY and GET can read any key, so they require ACL permission to read all keys.
fn require_all_keys(cx: &Context, args: Args, option: &str) -> Result {
    let user = &cx.session.auth.user;
    if cx.server.commands().find(args[0]).is_some_and(|command| user.reads_all_keys(command, args))
    {
        return Ok(());
    }
    Err(format!("ERR {option} option of SORT denied due to insufficient ACL permissions.").into())
}

/// In a cluster, a pattern must have the sorted key's hash tag before its `*`.
fn require_same_slot(cx: &Context, args: Args, pattern: Pattern, option: &str) -> Result {
    let (Pattern::Key { prefix, .. }, Some(_)) = (pattern, &cx.server.cluster) else {
        return Ok(());
    };
    if hash_tag(prefix).is_some_and(|_| slot_of(prefix) == slot_of(args[1])) {
        return Ok(());
    }
    Err(Error::from(format!(
        "ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be \
         in different slots."
    )))
}

fn run(cx: &mut Context, args: Args, may_store: bool) -> Result {
    let sort = &Sort::parse(cx, args, may_store)?;
    let key = args[1];
    // Clone the value so that BY and GET can borrow the store. A large value is shared, not copied.
    let value = cx.store.value(key).cloned().unwrap_or_else(|| List::default().into());
    let items = sort.select(cx, &value)?;
    let len = items.len() * sort.gets.len();
    let Some(destination) = sort.destination else {
        cx.out.array(len);
        sort.project(cx.store, &items, |found| cx.out.bulk_or_null(found));
        return Ok(());
    };
    let limits = cx.store.limits;
    let list = limits.build::<List>(|list| {
        sort.project(cx.store, &items, |found| list.insert(list.len(), found.unwrap_or_default()));
    });
    // Redis leaves the items that tie in an order of its own, so it must get the result.
    let may_tie = sort.is_alpha && matches!(sort.by, Some(Pattern::Key { .. }));
    // And when it replays the command, it hides the fields that have expired since.
    let reads_field = |pattern: &Pattern| matches!(pattern, Pattern::Key { field: Some(_), .. });
    let may_differ = may_tie || sort.by.iter().chain(&sort.gets).any(reads_field);
    let result = (may_differ && len > 0).then(|| list.clone());
    cx.store.put(destination, list, Expiry::Never, Event::Sortstore);
    if let Some(list) = result.filter(|_| cx.store.effects.enabled) {
        propagate_list(cx.store, destination, &list);
    }
    cx.out.int(len);
    Ok(())
}

fn propagate_list(store: &mut Store, key: &[u8], list: &List) {
    /// Keeps each effect far below the size limit for one request.
    const MAX_ITEMS: usize = 1000;
    store.propagate(&[b"DEL", key]);
    for items in list.iter().collect::<Vec<_>>().chunks(MAX_ITEMS) {
        store.propagate(&[&[b"RPUSH", key], items].concat());
    }
}
