//! A `tracing` layer that hands the actors' events to the board.

use std::collections::HashMap;
use std::fmt::Debug;

use tracing::field::{Field, Visit};
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use crate::board::SharedBoard;

pub struct Collector(pub SharedBoard);

impl<S: Subscriber> Layer<S> for Collector {
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        metadata.target().starts_with("tuttidb")
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        self.0.lock().apply(&fields);
    }
}

/// The fields of one event. A missing field is empty.
#[derive(Default)]
pub struct Fields(HashMap<&'static str, String>);

impl Fields {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// A list has one item on each line.
    pub fn list(&self, name: &str) -> Vec<String> {
        self.text(name).lines().map(String::from).collect()
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.0.insert(field.name(), format!("{value:?}"));
    }
}
