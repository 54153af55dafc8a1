//! The logger of a build without the `server` feature. Its lines look like those of the full one.

use std::fmt::{Debug, Write as _};
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use super::{Output, Result, is_shown};

static LEVEL: Mutex<LevelFilter> = Mutex::new(LevelFilter::OFF);

struct Logger(Mutex<Output>);

/// Returns a function that changes the level.
pub fn install(output: Output, level: LevelFilter) -> Result<impl Fn(LevelFilter) + Send> {
    let set_level = |level| {
        _ = LEVEL.lock().map(|mut current| *current = level);
        tracing::callsite::rebuild_interest_cache();
    };
    tracing::subscriber::set_global_default(Logger(Mutex::new(output)))?;
    set_level(level);
    Ok(set_level)
}

impl Subscriber for Logger {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        LEVEL.lock().ok().map(|level| *level)
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
            && is_shown(metadata)
            && self.max_level_hint().is_some_and(|max| *metadata.level() <= max)
    }

    fn event(&self, event: &Event) {
        let now = timestamp(UNIX_EPOCH.elapsed().unwrap_or_default());
        let mut line = format!("{now} {:>5}", event.metadata().level());
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => _ = write!(line, " {value:?}"),
            name => _ = write!(line, " {name}={value:?}"),
        });
        // Text from a client must not forge a line, or steer the reader's terminal.
        let line = line.replace(char::is_control, " ") + "\n";
        _ = self.0.lock().map(|mut output| output.write_all(line.as_bytes()));
    }

    // The server has no spans.
    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Formats a Unix time as RFC 3339, in UTC.
fn timestamp(time: Duration) -> String {
    let (seconds, micros) = (time.as_secs(), time.subsec_micros());
    let (mut year, mut month, mut day) = (1970, 1, seconds / 86_400 + 1);
    loop {
        let february = 28 + u64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
        let days = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        if day <= days {
            break;
        }
        (year, month, day) = (year + month / 12, month % 12 + 1, day - days);
    }
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{micros:06}Z")
}

#[test]
fn timestamps_follow_the_calendar() {
    let at = |seconds| timestamp(Duration::new(seconds, 5000));
    assert_eq!(at(0), "1970-01-01T00:00:00.000005Z");
    assert_eq!(at(951_868_799), "2000-02-29T23:59:59.000005Z");
    assert_eq!(at(4_107_542_400), "2100-03-01T00:00:00.000005Z");
}
