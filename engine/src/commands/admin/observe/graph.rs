//! LATENCY GRAPH: a bar for each spike, with its age written downwards below it.

use tuttidb_store::error::{Error, Result};

use crate::spec::Args;
use crate::transaction::Context;

const COLUMNS: usize = 80;
const ROWS: usize = 4;
/// The top of a bar, by how much of its row it fills.
const TOPS: [char; 3] = ['_', 'o', '#'];

pub fn graph(cx: &mut Context, args: Args) -> Result {
    let event = String::from_utf8_lossy(args[2]);
    let spikes = cx.server.telemetry.latency.spikes.get(&*event);
    let spikes = spikes
        .ok_or_else(|| Error::quoting("ERR No samples available for event '", args[2], "'"))?;
    let durations = || spikes.samples.iter().map(|(_, millis)| *millis);
    let (low, high) = (durations().min().unwrap_or(0), durations().max().unwrap_or(0));
    let levels = (ROWS * TOPS.len()) as u64;
    let bars = spikes.samples.iter().map(|(time, millis)| {
        let level = ((millis - low) * levels / (high - low).max(1)).min(levels - 1);
        (level as usize, age(cx.store.now / 1000 - time))
    });
    let blocks: Vec<String> = bars.collect::<Vec<_>>().chunks(COLUMNS).map(draw).collect();
    cx.out.verbatim(format!(
        "{event} - high {high} ms, low {low} ms (all time high {} ms)\n{}\n{}",
        spikes.worst,
        "-".repeat(COLUMNS),
        blocks.join("\n"),
    ));
    Ok(())
}

fn age(seconds: i64) -> String {
    match seconds.max(0) {
        seconds @ ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m", seconds / 60),
        3600..86_400 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// Each bar is a level and a label.
fn draw(bars: &[(usize, String)]) -> String {
    let mut text = String::new();
    for row in (0..ROWS).rev() {
        text.extend(bars.iter().map(|(level, _)| match level.checked_sub(row * TOPS.len()) {
            None => ' ',
            Some(height) => TOPS.get(height).copied().unwrap_or('|'),
        }));
        text.push('\n');
    }
    text += &" ".repeat(bars.len());
    for row in 0..bars.iter().map(|(_, label)| label.len()).max().unwrap_or(0) {
        text.push('\n');
        text.extend(bars.iter().map(|(_, label)| label.chars().nth(row).unwrap_or(' ')));
    }
    text + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bar_has_its_age_below_it() {
        let bars = [(0, age(7200)), (4, age(600)), (11, age(-1))];
        assert_eq!(draw(&bars), "  #\n  |\n o|\n_||\n   \n210\nh0s\n m \n");
    }
}
