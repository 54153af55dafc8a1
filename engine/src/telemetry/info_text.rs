//! The text of INFO, to which each part of the server adds its own lines.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct InfoText(pub String);

impl InfoText {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    pub fn add_size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        let power = ((bytes | 1).ilog2() / 10).min(4);
        let scaled = bytes as f64 / (1u64 << (power * 10)) as f64;
        let (decimals, unit) =
            (if power == 0 { 0 } else { 2 }, ["B", "K", "M", "G", "T"][power as usize]);
        self.add(format!("{name}_human"), format!("{scaled:.decimals$}{unit}"));
    }
}
