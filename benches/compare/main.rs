//! Measures tuttidb beside Redis 7, Redis 8 and Valkey 9, in turns, and prints tables of ratios.
//!
//! `cargo bench --bench compare -- [--rounds N] [word ...]` runs the measurements whose name has
//! one of the words.
//! `TUTTIDB_BINARY` names a server to measure in place of the one that Cargo built.
//! A full run also draws `docs/benchmark.svg`. `docs/performance.md` gives the method.

mod chart;
#[cfg(feature = "group")]
mod cluster;
mod floor;
#[cfg(feature = "group")]
mod group;
mod large;
mod load;
mod lone;
mod mix;
mod removals;
mod scaling;
mod servers;
#[path = "../../tests/support/mod.rs"]
mod support;
mod throughput;
mod workloads;

pub struct Plan {
    rounds: usize,
    words: Vec<String>,
}

impl Plan {
    /// Returns whether this measurement was asked for, and announces it if so.
    fn wants(&self, name: &str) -> bool {
        let is_wanted = self.words.is_empty() || self.words.iter().any(|word| name.contains(word));
        if is_wanted {
            eprint!("\n{name} ");
        }
        is_wanted
    }

    /// Runs all rounds, and returns the result of each.
    fn repeat<T>(&self, mut round: impl FnMut() -> T) -> Vec<T> {
        (0..self.rounds).map(|_| round()).inspect(|_| eprint!(".")).collect()
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Gives each server a turn. The order is random, because a turn is affected by the one before it.
fn in_random_order<T, const N: usize>(
    rng: &mut fastrand::Rng,
    mut turn: impl FnMut(usize) -> T,
) -> [T; N] {
    let mut order: [usize; N] = std::array::from_fn(|index| index);
    rng.shuffle(&mut order);
    let mut turns = order.map(|index| (index, turn(index)));
    turns.sort_by_key(|(index, _)| *index);
    turns.map(|(_, turn)| turn)
}

/// Formats a table's figure. NaN stands for a server that cannot do the work.
fn cell(figure: f64, decimals: usize) -> String {
    if figure.is_nan() { "–".into() } else { format!("{figure:.decimals$}") }
}

fn print_table(head: &str, rows: &[String]) {
    if !rows.is_empty() {
        eprintln!();
        println!("\n| {head} |\n|{}", "---|".repeat(head.split('|').count()));
        rows.iter().for_each(|row| println!("| {row} |"));
    }
}

fn main() {
    let mut plan = Plan { rounds: 5, words: Vec::new() };
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            floor::FLAG => floor::serve(),
            "--rounds" => {
                plan.rounds =
                    arguments.next().and_then(|n| n.parse().ok()).expect("a number of rounds")
            }
            _ => plan.words.push(argument),
        }
    }
    if let (Some(throughput), Some(mix)) = (throughput::run(&plan), mix::run(&plan)) {
        let chart = chart::draw(&[
            (
                "Throughput of tuttidb as a ratio to the fastest of Redis 7.0.15, Redis 8.8.0 and Valkey 9.1.0",
                throughput,
            ),
            (
                "Work for each second of processor time, as a ratio to the faster of Redis 8.8.0 and Valkey 9.1.0",
                mix,
            ),
        ]);
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/benchmark.svg");
        std::fs::write(path, chart).expect("the chart can be written");
    }
    floor::run(&plan);
    #[cfg(feature = "group")]
    group::run(&plan);
    #[cfg(feature = "group")]
    cluster::run(&plan);
    lone::run(&plan);
    large::run(&plan);
    removals::run(&plan);
    scaling::run(&plan);
}
