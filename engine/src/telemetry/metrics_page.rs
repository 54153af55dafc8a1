//! Prometheus's text format, in which each part of the server writes its own metrics.
//!
//! It is written here because `prometheus-client` speaks only OpenMetrics, whose counters
//! `promtool check metrics` rejects.

use std::fmt::{Display, Write};

use super::Histogram;

#[derive(Default)]
pub struct MetricsPage(pub String);

impl MetricsPage {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP tuttidb_{name} {help}\n# TYPE tuttidb_{name} {kind}");
    }

    pub fn number(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, kind_of(name), help);
        let _ = writeln!(self.0, "tuttidb_{name} {value}");
    }

    pub fn numbers(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, u64)>,
    ) {
        self.family(name, kind_of(name), help);
        for (which, value) in values {
            let _ = writeln!(self.0, "tuttidb_{name}{{{label}=\"{which}\"}} {value}");
        }
    }

    pub fn histogram(&mut self, name: &str, help: &str, durations: &Histogram) {
        /// About 16 seconds.
        const BUCKETS: usize = 25;
        self.family(name, "histogram", help);
        let (mut so_far, Histogram { count, sum, .. }) = (0, durations);
        for (micros, more) in durations.buckets().take(BUCKETS) {
            so_far += more;
            let _ = writeln!(
                self.0,
                "tuttidb_{name}_bucket{{le=\"{}\"}} {so_far}",
                micros as f64 / 1e6
            );
        }
        let _ = writeln!(self.0, "tuttidb_{name}_bucket{{le=\"+Inf\"}} {count}");
        let _ = writeln!(
            self.0,
            "tuttidb_{name}_sum {}\ntuttidb_{name}_count {count}",
            *sum as f64 / 1e6
        );
    }
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}
