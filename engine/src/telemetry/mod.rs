//! What the server records about itself, for INFO, SLOWLOG, LATENCY, MONITOR and the metrics.

mod command_log;
mod info_text;
mod latency;
mod metrics_page;
mod monitor;
mod stats;
mod traffic;

pub use command_log::{CommandLog, LogKind};
pub use info_text::InfoText;
pub use latency::LatencyEvents;
pub use metrics_page::MetricsPage;
pub use monitor::monitor_line;
pub use stats::{CommandStats, Histogram, Stats, byte_totals};
pub use traffic::{Activity, Traffic};

pub struct Telemetry {
    pub stats: Stats,
    /// By [`LogKind`].
    pub logs: [CommandLog; 3],
    pub latency: LatencyEvents,
    /// Random, so that a client can tell that the server has restarted.
    pub run_id: String,
    /// The resident memory that the process had allocated before it held any data.
    pub startup_bytes: usize,
}

impl Telemetry {
    pub fn log(&mut self, kind: LogKind) -> &mut CommandLog {
        &mut self.logs[kind as usize]
    }
}
