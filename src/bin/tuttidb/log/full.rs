//! Logs through `tracing-subscriber`.

use std::sync::Mutex;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, reload};

use super::{Output, Result, is_shown};

/// Returns a function that changes the level.
pub fn install(output: Output, level: LevelFilter) -> Result<impl Fn(LevelFilter) + Send> {
    let (level, handle) = reload::Layer::new(level);
    let lines =
        fmt::layer().with_writer(Mutex::new(output)).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(level).with(filter_fn(is_shown)).with(lines).try_init()?;
    Ok(move |level| _ = handle.reload(level))
}
