//! Strings of several pages must answer as Redis's do, most of all at the edges of the pages.

use crate::generator::{Words, transaction, words};
use crate::pair::ServerPair;
use crate::scaled;
use crate::support::seed;

const PAGE: i64 = 65_528;

fn command(rng: &mut fastrand::Rng) -> Words {
    let [a, b, c] = [0; 3].map(|_| format!("long:{}", rng.u8(..4)));
    let [x, y] = [0; 2].map(|_| (rng.i64(0..4) * PAGE + rng.i64(-10..10)).abs());
    let [i, j] = [x, y].map(|byte| byte * 8 + rng.i64(0..8));
    let (bit, width) = (rng.u8(..2), rng.u8(1..64));
    let operator = ["AND", "OR", "XOR", "DIFF", "DIFF1", "ANDOR", "ONE"][rng.usize(..7)];
    let mut command = words(&match rng.u8(..19) {
        0 => format!("SET {a}"),
        1 => format!("APPEND {a}"),
        2 => format!("SETRANGE {a} {x}"),
        3 => format!("SET {a} short IFEQ"),
        4 => return words(&format!("SETBIT {a} {i} {bit}")),
        5 => return words(&format!("GETBIT {a} {i}")),
        6 => return words(&format!("BITCOUNT {a} {i} {j} BIT")),
        7 => return words(&format!("BITCOUNT {a} {x} -1")),
        8 => return words(&format!("BITPOS {a} {bit} {i} {j} BIT")),
        9 => return words(&format!("BITPOS {a} {bit} {x}")),
        10 => return words(&format!("BITFIELD {a} INCRBY u{width} {i} 12345 GET i{width} {j}")),
        11 => return words(&format!("BITOP {operator} {a} {b} {c}")),
        12 => return words(&format!("BITOP NOT {a} {b}")),
        13 => return words(&format!("GETRANGE {a} {x} {y}")),
        14 => return words(&format!("MGET {a} {b}")),
        15 => return words(&format!("DIGEST {a}")),
        16 => return words(&format!("COPY {a} {b} REPLACE")),
        17 => return words(&format!("INCR {a}")),
        _ => return words(&format!("GETDEL {a}")),
    });
    let len = if rng.bool() { y as usize } else { rng.usize(..20) };
    command.push(vec![[0, 0xff, rng.u8(..)][rng.usize(..3)]; len]);
    command
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn long_strings_get_the_replies_of_redis() {
    let (mut pair, mut rng) = (ServerPair::against("REDIS_8"), fastrand::Rng::with_seed(seed()));
    while pair.compared < scaled(1500) && !pair.has_diverged {
        let commands = [command(&mut rng), command(&mut rng)];
        pair.check(0, &if rng.u8(..4) == 0 { transaction(&commands) } else { commands.into() });
    }
    pair.end_round();
    pair.finish();
}
