//! A broad mix of what applications send, measured by the processor time that each server takes for
//! the same requests.

mod table;
mod template;

use fastrand::Rng;

use crate::chart::Bar;
use crate::load::{Exchange, Pipeline};
use crate::servers::{NEWEST, Running};
use crate::{Plan, in_random_order, median, print_table};
use table::{CHARTED, OTHERS, Work};
use template::Bindings;

const CONNECTIONS: usize = 16;
const TURNS_PER_ROUND: usize = 3;

struct Contender {
    server: Running,
    connections: Vec<Pipeline>,
    subscribers: Vec<Pipeline>,
}

impl Contender {
    fn new(server: Running, work: &Work) -> Self {
        let connect = |greeting| {
            let mut client = server.process.client();
            client.run(greeting);
            Pipeline::new(client)
        };
        let connections = (0..CONNECTIONS).map(|_| connect("PING")).collect();
        let subscribers = (0..work.subscribers).map(|_| connect("SUBSCRIBE news")).collect();
        Self { server, connections, subscribers }
    }

    /// Deals the exchanges out to the connections, and returns the server's processor time in seconds.
    fn turn(&mut self, exchanges: &[Exchange]) -> f64 {
        let before = self.server.busy_seconds();
        // The further steps only wait for the last replies.
        for step in 0..exchanges.len() + CONNECTIONS {
            let connection = &mut self.connections[step % CONNECTIONS];
            let answered = connection.wait();
            if let Some(exchange) = exchanges.get(step) {
                connection.send(exchange);
            }
            self.subscribers.iter_mut().for_each(|subscriber| subscriber.receive(answered));
        }
        self.server.busy_seconds() - before
    }
}

/// Loads the script and makes the keys, and returns the bindings to go on with.
fn prepare(work: &Work, contenders: &[Contender]) -> Bindings {
    let mut clients: Vec<_> = contenders.iter().map(|it| it.server.process.client()).collect();
    let mut bindings = Bindings {
        rng: Rng::with_seed(1),
        key_count: work.keys,
        key: 0,
        connection: 0,
        operation: 0,
        sha: String::new(),
    };
    for client in clients.iter_mut().filter(|_| !work.script.is_empty()) {
        bindings.sha = client.text(&format!("SCRIPT LOAD \"{}\"", work.script)).unwrap();
    }
    for start in (0..work.keys).step_by(500).filter(|_| !work.setup.is_empty()) {
        let mut exchange = Exchange::default();
        for key in start..work.keys.min(start + 500) {
            (bindings.key, bindings.operation) = (key, key);
            bindings.add_to(&mut exchange, work.setup);
        }
        clients.iter_mut().for_each(|client| exchange.run(client));
    }
    bindings
}

/// Makes new requests for each turn, because a write that is repeated often changes nothing.
fn next_requests(work: &Work, bindings: &mut Bindings) -> Vec<Exchange> {
    let exchange = |index| {
        let mut exchange = Exchange::default();
        bindings.connection = index % CONNECTIONS;
        for _ in 0..work.depth {
            bindings.key = bindings.rng.usize(..work.keys);
            bindings.operation += 1;
            bindings.add_to(&mut exchange, work.operation);
        }
        exchange
    };
    (0..work.operations / work.depth).map(exchange).collect()
}

/// Returns the ratio to the better peer, and each server's microseconds for an operation.
fn measure(plan: &Plan, work: &Work) -> (f64, [f64; 3]) {
    let mut contenders = NEWEST.map(|kind| Contender::new(kind.start(&[]), work));
    let (mut bindings, mut rng) = (prepare(work, &contenders), Rng::with_seed(0));
    let mut take_turns = || -> [f64; 3] {
        let exchanges = next_requests(work, &mut bindings);
        let operations = (exchanges.len() * work.depth) as f64;
        in_random_order(&mut rng, |index| contenders[index].turn(&exchanges) * 1e6 / operations)
    };
    // The first turn grows the buffers and warms the caches.
    take_turns();
    let turns = plan.repeat(|| [(); TURNS_PER_ROUND].map(|()| take_turns())).concat();
    contenders[0].server.stop();
    let micros = [0, 1, 2].map(|index| median(turns.iter().map(|turn| turn[index])));
    let best = if micros[1] <= micros[2] { 1 } else { 2 };
    (median(turns.iter().map(|turn| turn[best] / turn[0])), micros)
}

/// Returns the bars for the chart, if the whole mix was measured.
pub fn run(plan: &Plan) -> Option<Vec<Bar>> {
    let (mut rows, mut bars) = (Vec::new(), Vec::<Bar>::new());
    for work in CHARTED.iter().chain(OTHERS).filter(|it| plan.wants(&format!("mix: {};", it.name)))
    {
        let (ratio, [own, redis, valkey]) = measure(plan, work);
        rows.push(format!("{} | **{ratio:.2}** | {own:.2} | {redis:.2} | {valkey:.2}", work.name));
        bars.push((work.name.into(), ratio));
    }
    print_table("Work | Ratio | tuttidb, µs | Redis 8, µs | Valkey 9, µs", &rows);

    let (worst, minimum) = bars.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let count = bars.len();
    let mean = (bars.iter().map(|(_, ratio)| ratio.ln()).sum::<f64>() / count as f64).exp();
    println!(
        "\nThe geometric mean of {count} is {mean:.2}, and the minimum {minimum:.2} ({worst})."
    );

    bars.truncate(CHARTED.len());
    bars.insert(0, (format!("geometric mean of {count} kinds of work"), mean));
    (count == CHARTED.len() + OTHERS.len()).then_some(bars)
}
