//! LCS: the longest common subsequence of two strings.

use std::borrow::Cow;

use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Value;

use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::Context;

/// A run of bytes that both strings have: where it starts in each, and its length.
struct Run {
    a: usize,
    b: usize,
    len: usize,
}

pub fn lcs(cx: &mut Context, args: Args) -> Result {
    let max_bytes = cx.max_string_len();
    let mut strings: [Cow<[u8]>; 2] = Default::default();
    for (string, value) in strings.iter_mut().zip(cx.store.values(&args[1..3])) {
        match value {
            None => {}
            Some(Value::String(value)) => *string = value.contiguous(),
            Some(_) => return Err(Error::new("ERR The specified keys must contain string values")),
        }
    }
    let [a, b] = strings.each_ref().map(|string| &**string);

    let (mut length_only, mut indexes, mut with_len, mut min_len) = (false, false, false, 0);
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"len" => length_only = true,
            b"idx" => indexes = true,
            b"withmatchlen" => with_len = true,
            b"minmatchlen" => min_len = options.int()?.max(0) as usize,
            _ => return Err(error::SYNTAX),
        }
    }
    if length_only && indexes {
        return Err(Error::new(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    if (a.len() + 1).saturating_mul(b.len() + 1) > max_bytes / size_of::<u32>() {
        return Err(Error::new(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }

    let mut runs = common_runs(a, b);
    let total: usize = runs.iter().map(|run| run.len).sum();
    if length_only {
        cx.out.int(total);
    } else if indexes {
        runs.retain(|run| run.len >= min_len);
        cx.out.map(2);
        cx.out.bulk("matches");
        cx.out.array(runs.len());
        for run in runs {
            cx.out.array(2 + usize::from(with_len));
            for start in [run.a, run.b] {
                cx.out.array(2);
                cx.out.int(start);
                cx.out.int(start + run.len - 1);
            }
            if with_len {
                cx.out.int(run.len);
            }
        }
        cx.out.bulk("len");
        cx.out.int(total);
    } else {
        cx.out.bulk(
            runs.iter().rev().flat_map(|run| &a[run.a..][..run.len]).copied().collect::<Vec<_>>(),
        );
    }
    Ok(())
}

/// Returns the runs of one longest common subsequence, from last to first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    // `best[cell(i, j)]` is the length of the LCS of `a[..i]` and `b[..j]`.
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut best = vec![0u32; cell(a.len() + 1, 0)];
    for (i, x) in a.iter().enumerate() {
        for (j, y) in b.iter().enumerate() {
            best[cell(i + 1, j + 1)] = if x == y {
                best[cell(i, j)] + 1
            } else {
                best[cell(i, j + 1)].max(best[cell(i + 1, j)])
            };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { a: i, b: j, len });
        } else if best[cell(i - 1, j)] > best[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
