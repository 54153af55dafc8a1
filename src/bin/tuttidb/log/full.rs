//! Logs through `tracing-subscriber`.

use std::sync::Mutex;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, reload};

use super::{Output, Result};

/// Returns a function that changes the level.
pub fn install(output: Output, level: LevelFilter) -> Result<impl Fn(LevelFilter) + Send> {
    let (level, handle) = reload::Layer::new(level);
    let lines =
        fmt::layer().with_writer(Mutex::new(output)).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(level).with(lines).try_init()?;
    Ok(move |level| _ = handle.reload(level))
}
