//! PFDEBUG and PFSELFTEST.

use tuttidb_store::db::Event;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::Str;

use super::estimate::{self, Observation, REGISTERS, Registers};
use super::{Sketch, dense, sparse};
use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::Context;

pub fn pfdebug(cx: &mut Context, args: Args) -> Result {
    let (subcommand, key) = (Keyword::new(args[1]), args[2]);
    if subcommand.lower() == b"simd" {
        args::either(args[2], "on", "off").ok_or(Error::new("ERR Argument must be ON or OFF"))?;
        cx.out.status("disabled");
        return Ok(());
    }
    let sketch = Sketch::get(cx.store, key)?;
    let mut sketch = sketch.ok_or(Error::new("ERR The specified key does not exist"))?;
    let was_dense = sketch.is_dense();
    match subcommand.lower() {
        b"encoding" => cx.out.status(if was_dense { "dense" } else { "sparse" }),
        b"decode" if was_dense => return Err(Error::new("ERR HLL encoding is not sparse")),
        b"decode" => cx.out.bulk(sparse::describe(&sketch.body)?),
        b"todense" => {
            sketch.make_dense()?;
            cx.out.flag(!was_dense);
        }
        b"getreg" => {
            sketch.make_dense()?;
            cx.out.array(REGISTERS);
            registers_of(&sketch)?.into_iter().for_each(|rank| cx.out.int(rank));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", args[1], "'")),
    }
    if sketch.is_dense() != was_dense {
        let bytes = Str::new(&sketch.to_bytes());
        cx.store.edit::<Str, _>(key, Event::Silent, |string| {
            string.set(bytes);
            Ok(())
        })?;
    }
    Ok(())
}

fn registers_of(sketch: &Sketch) -> Result<Registers> {
    let mut registers = [0; REGISTERS];
    sketch.merge_into(&mut registers).map(|()| registers)
}

pub fn pfselftest(cx: &mut Context, _: Args) -> Result {
    const MAX_SPARSE: usize = 3000;
    let check = |holds: bool, fault: &str| {
        if holds { Ok(()) } else { Err(Error::from(format!("TESTFAILED {fault}"))) }
    };
    let ranks: Registers = std::array::from_fn(|register| (register % 65 % 64) as u8);
    let mut decoded = [0; REGISTERS];
    dense::merge_into(&dense::encode(&ranks), &mut decoded);
    check(decoded == ranks, "the dense encoding changes a register")?;

    // The sketch starts sparse, and becomes dense on the way.
    let (mut sketch, mut expected) = (Sketch::EMPTY, [0; REGISTERS]);
    for count in 1..=100_000i64 {
        let seen = Observation::of(&count.to_le_bytes());
        expected[seen.register] = expected[seen.register].max(seen.rank);
        sketch.observe(seen, MAX_SPARSE)?;
        if count == 10i64.pow(count.ilog10()) {
            check(registers_of(&sketch)? == expected, "a sketch loses an element")?;
            // This is six times the standard error of 0.81%.
            let is_close = (estimate::count(&expected) - count).abs() <= 1 + count / 20;
            check(is_close, "an estimate is too far off")?;
        }
    }
    cx.out.ok();
    Ok(())
}
