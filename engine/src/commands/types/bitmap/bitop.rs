//! BITOP, which combines strings bit by bit. It works a page at a time, so that each page of the
//! result stays in the CPU cache while all operands are combined into it.

use multiversion::multiversion;
use tuttidb_store::db::{Event, Expiry};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Blob, Str, Variant};

use crate::spec::Args;
use crate::spec::args::Keyword;
use crate::transaction::Context;

pub fn bitop(cx: &mut Context, args: Args) -> Result {
    let (destination, keys) = (args[2], &args[3..]);
    let operator = Keyword::new(args[1]);
    // Each gets the same page of all operands.
    let result_page: fn(&[u8], &[&[u8]]) -> Blob = match operator.lower() {
        b"and" => |first, others| combine(first, others, |a, b| a & b),
        b"or" => |first, others| combine(first, others, |a, b| a | b),
        b"xor" => |first, others| combine(first, others, |a, b| a ^ b),
        b"not" if keys.len() == 1 => |first, _| combine(first, &[first], |a, _| !a),
        b"not" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        name @ (b"diff" | b"diff1" | b"andor") if keys.len() == 1 => {
            let rule = " must be called with at least two source keys.";
            return Err(Error::quoting("ERR BITOP ", &name.to_ascii_uppercase(), rule));
        }
        b"diff" => |first, others| combine(first, others, |a, b| a & !b),
        b"diff1" => |first, others| combine(first, &[&union(others)], |a, b| !a & b),
        b"andor" => |first, others| combine(first, &[&union(others)], |a, b| a & b),
        b"one" => exactly_one,
        _ => return Err(error::SYNTAX),
    };
    let sources = cx.store.values(keys).into_iter().map(|value| match value {
        Some(value) => Str::of(value).map(Str::pages).ok_or(error::WRONG_TYPE),
        None => Ok(&[][..]),
    });
    let sources: Vec<&[Blob]> = sources.collect::<Result<_>>()?;
    let page_at = |index: usize| {
        let pages = sources.iter().map(|pages| pages.get(index).map_or(&[][..], |page| page));
        let pages: Vec<&[u8]> = pages.collect();
        result_page(pages[0], &pages[1..])
    };
    let page_count = sources.iter().map(|pages| pages.len()).max().unwrap_or(0);
    let result = Str::from_pages((0..page_count).map(page_at).collect());

    // Redis 7.0 lacks the other operators, so their result is propagated instead.
    let is_portable = matches!(operator.lower(), b"and" | b"or" | b"xor" | b"not");
    cx.out.int(result.len());
    if result.len() == 0 {
        if cx.store.remove(destination, Event::Del) && !is_portable {
            cx.store.propagate(&[b"DEL", destination]);
        }
    } else {
        cx.store.put(destination, result.clone(), Expiry::Never, Event::Set);
        if !is_portable {
            let append = |out: &mut Vec<u8>| {
                result.pages().iter().for_each(|page| out.extend_from_slice(page))
            };
            cx.store.propagate_around(&[b"SET", destination], append, &[]);
        }
    }
    Ok(())
}

/// Folds `others` into `first`. An operand that is shorter than the longest is padded with zeros.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn combine<F: Fn(u8, u8) -> u8>(first: &[u8], others: &[&[u8]], operator: F) -> Blob {
    let (mut result, others) = match others {
        // The usual case reads two operands and writes the result in one pass.
        [second, rest @ ..] if second.len() == first.len() => {
            (Blob::collect(first.iter().zip(*second).map(|(a, b)| operator(*a, *b))), rest)
        }
        _ => (Blob::new(first), others),
    };
    result.resize(others.iter().fold(first.len(), |len, other| len.max(other.len())), 0);
    for other in others {
        let (shared, rest) = result.make_mut().split_at_mut(other.len());
        shared.iter_mut().zip(*other).for_each(|(byte, other)| *byte = operator(*byte, *other));
        rest.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    }
    result
}

/// `operands` must not be empty.
fn union(operands: &[&[u8]]) -> Blob {
    combine(operands[0], &operands[1..], |a, b| a | b)
}

/// Keeps the bits that are set in exactly one operand.
fn exactly_one(first: &[u8], others: &[&[u8]]) -> Blob {
    let mut result = Blob::new(first);
    result.resize(others.iter().fold(first.len(), |len, other| len.max(other.len())), 0);
    let mut seen = result.to_vec();
    for other in others {
        for ((once, seen), other) in result.make_mut().iter_mut().zip(&mut seen).zip(*other) {
            *once = *once & !other | other & !*seen;
            *seen |= other;
        }
    }
    result
}
