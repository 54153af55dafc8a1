//! What the connections send.

use fastrand::Rng;

use crate::load::{Exchange, FRESH_KEY, Measured, fill};
use crate::support::Client;

pub const KEYS: usize = 100_000;
pub const VALUE: &str = "sixteen-bytes-16";
const TRANSFER_SCRIPT: &str =
    "redis.call('DECRBY', KEYS[1], ARGV[1]) return redis.call('INCRBY', KEYS[2], ARGV[1])";
/// What TX.ONCE does, as a user of Redis would write it. It keeps the arguments, and no digest.
const ONCE_SCRIPT: &str = "local args = KEYS[2] .. ' ' .. KEYS[3] .. ' ' .. ARGV[1] .. ' ' \
    local receipt = redis.call('GET', KEYS[1]) \
    if receipt and receipt:sub(1, #args) == args then return receipt:sub(#args + 1) end \
    if receipt then return redis.error_reply('DUPLICATE') end \
    local reply = redis.call('DECRBY', KEYS[2], ARGV[1]) .. ' ' .. redis.call('INCRBY', KEYS[3], ARGV[1]) \
    redis.call('SET', KEYS[1], args .. reply, 'EX', 3600) \
    return reply";

/// A key of twelve bytes.
pub fn key(index: usize) -> String {
    format!("key:{index:08}")
}

pub fn uses_field_expiry(command: &str) -> bool {
    command.contains(" FIELDS ")
}

#[derive(Clone, Copy)]
pub struct Workload {
    /// One operation. Commands are set apart by `;`, and a `|` waits for the replies so far. `A` and
    /// `B` stand for random keys, `H` for one of four, `N` for a number below 16, `V` for a value,
    /// `M` for one of 16 members, `U` for a key that is new each time, and `S` and `O` for the scripts.
    /// `{A}` is a second key in the hash slot of `A`.
    pub operation: &'static str,
    /// The command that runs once for each key `A` before the measurement.
    pub setup: &'static str,
}

const fn on_balances(operation: &'static str) -> Workload {
    Workload { operation, setup: "SET A 1000000000" }
}

const fn from_empty(operation: &'static str) -> Workload {
    Workload { operation, setup: "DEL A" }
}

const fn on_large_hash(operation: &'static str) -> Workload {
    Workload { operation, setup: "HSET h A V" }
}

pub const GET: Workload = Workload { operation: "GET A", setup: "SET A V" };
pub const SET: Workload = Workload { operation: "SET A V", setup: "SET A V" };
pub const TRANSFER: Workload = on_balances("MULTI;DECRBY A 7;INCRBY B 7;EXEC");
#[cfg(feature = "group")]
pub const TAGGED_TRANSFER: Workload =
    Workload { operation: "MULTI;DECRBY A 7;INCRBY {A} 7;EXEC", setup: "MSET A 1000000000 {A} 0" };
pub const ATOMIC: Workload = on_balances("MULTI;TX.ATOMIC;DECRBY A 7;INCRBY B 7;EXEC");
pub const ONCE: Workload = on_balances("MULTI;TX.ONCE U 3600;DECRBY A 7;INCRBY B 7;EXEC");
pub const ONCE_IN_LUA: Workload = on_balances("EVALSHA O 3 U A B 7");
pub const WATCH: Workload = on_balances("WATCH A;GET A|MULTI;SET A 1000;EXEC");
pub const HOT_WATCH: Workload = on_balances("WATCH H;GET H|MULTI;DECRBY H 1;EXEC");
pub const HOT_GUARD: Workload = on_balances("MULTI;TX.REQUIRE GE 1 GET H;DECRBY H 1;EXEC");
pub const EVALSHA: Workload = on_balances("EVALSHA S 2 A B 7");
pub const HSET: Workload = from_empty("HSET A N V");
pub const HSETEX: Workload = from_empty("HSETEX A EX 9999 FIELDS 1 N V");
pub const HEXPIRE: Workload = Workload {
    operation: "HEXPIRE A 9999 FIELDS 1 N",
    setup: "HSET A 0 V 1 V 2 V 3 V 4 V 5 V 6 V 7 V 8 V 9 V 10 V 11 V 12 V 13 V 14 V 15 V",
};
pub const LARGE_HSETEX: Workload = on_large_hash("HSETEX h EX 9999 FIELDS 1 A V");
pub const LARGE_HEXPIRE: Workload = on_large_hash("HEXPIRE h 9999 FIELDS 1 A");
pub const LIST: Workload = Workload { operation: "LPUSH A V;RPOP A", setup: "RPUSH A V V V V" };
pub const SADD: Workload = from_empty("SADD A M");
pub const ZADD: Workload = from_empty("ZADD A N M");
pub const ZRANGE: Workload =
    Workload { operation: "ZRANGE A 0 9", setup: "ZADD A 0 a 1 b 2 c 3 d 4 e 5 f 6 g 7 h 8 i 9 j" };
pub const XADD: Workload = from_empty("XADD A * field V");

impl Workload {
    /// Fills the server, and returns each connection's script.
    pub fn prepare(
        self,
        client: &mut Client,
        connections: usize,
        depth: usize,
    ) -> Vec<Vec<Exchange>> {
        /// How many operations all connections send together before their scripts repeat.
        const OPERATIONS: usize = 2 * KEYS;
        let [transfer, once] = [TRANSFER_SCRIPT, ONCE_SCRIPT]
            .map(|script| client.text(&format!("SCRIPT LOAD \"{script}\"")).unwrap());
        let expand = |template: &str, first: usize, rng: &mut Rng| {
            let word = |word: &str| match word {
                "A" => key(first),
                "{A}" => format!("{{{}}}", key(first)),
                "B" => key(rng.usize(..KEYS)),
                "H" => key(first % 4),
                "N" => rng.u8(..16).to_string(),
                "V" => VALUE.into(),
                "M" => format!("member:{}", rng.u8(..16)),
                "U" => FRESH_KEY.into(),
                "S" => transfer.clone(),
                "O" => once.clone(),
                _ => word.into(),
            };
            template.split(' ').map(word).collect::<Vec<_>>().join(" ")
        };
        fill(client, KEYS, |index| expand(self.setup, index, &mut Rng::with_seed(0)));

        let rng = &mut Rng::with_seed(1);
        let script = |_| {
            let mut script = Vec::new();
            for _ in 0..OPERATIONS / connections / depth {
                script.push(Exchange::default());
                for _ in 0..depth {
                    let first = rng.usize(..KEYS);
                    for (stage, commands) in self.operation.split('|').enumerate() {
                        // A pipeline does not wait for replies between its commands.
                        script.extend((stage > 0 && depth == 1).then(Exchange::default));
                        let exchange = script.last_mut().unwrap();
                        commands
                            .split(';')
                            .for_each(|command| exchange.add(&expand(command, first, rng)));
                    }
                }
            }
            script
        };
        (0..connections).map(script).collect()
    }

    /// Whether it uses field expiry, which Redis 7.0 lacks.
    pub fn is_recent(self) -> bool {
        uses_field_expiry(self.operation)
    }

    /// Operations a second. A transaction counts only if it commits.
    pub fn rate(self, measured: &Measured) -> f64 {
        if self.operation.ends_with("EXEC") {
            measured.arrays
        } else {
            measured.replies / self.operation.split(';').count() as f64
        }
    }
}
