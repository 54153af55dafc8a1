//! Turns the templates of the mix's table into requests.
//!
//! A `;` sets commands apart, and a space words. `[5 a b]` is the words `a b` five times.
//!
//! | In a word | Stands for |
//! |---|---|
//! | `{k}` | The number of the operation's key, in eight digits |
//! | `{o}` | The number of another key, chosen at random |
//! | `{c}` | The number of the connection, written like that of a key |
//! | `{n}` | The number of the operation, which only grows |
//! | `{i}` | How many times the enclosing `[]` has been repeated so far |
//! | `{r100}` | A random number below 100 |
//! | `{f100}` | A random double below 100, with all its digits |
//! | `{v100}` | 100 random letters and digits |
//! | `{place}` | A longitude and a latitude in one city, as two words |
//! | `{json}` | About 1 KB of JSON |
//! | `{sha}` | The digest of the row's script |

use std::iter::repeat_with;
use std::sync::LazyLock;

use fastrand::Rng;

use crate::load::Exchange;

/// Values are slices of this text, because making a large one anew would take longer than the work.
static LETTERS: LazyLock<String> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(0);
    repeat_with(|| rng.alphanumeric()).take(2 << 20).collect()
});

/// What the placeholders stand for.
pub struct Bindings {
    pub rng: Rng,
    pub key_count: usize,
    pub key: usize,
    pub connection: usize,
    pub operation: usize,
    pub sha: String,
}

impl Bindings {
    pub fn add_to(&mut self, exchange: &mut Exchange, template: &str) {
        for command in template.split(';') {
            let mut text = String::new();
            self.expand_command(&mut text, command);
            exchange.add_words(&text.split_ascii_whitespace().collect::<Vec<_>>());
        }
    }

    fn expand_command(&mut self, text: &mut String, mut template: &str) {
        while let Some((before, rest)) = template.split_once('[') {
            let (group, after) = rest.split_once(']').expect("a closing bracket");
            let (count, words) = group.split_once(' ').expect("a count and words");
            self.expand_words(text, before, 0);
            for repetition in 0..count.parse().expect("a count") {
                self.expand_words(text, words, repetition);
                text.push(' ');
            }
            template = after;
        }
        self.expand_words(text, template, 0);
    }

    fn expand_words(&mut self, text: &mut String, mut template: &str, repetition: usize) {
        while let Some((before, rest)) = template.split_once('{') {
            let (placeholder, after) = rest.split_once('}').expect("a closing brace");
            *text += before;
            *text += &self.value(placeholder, repetition);
            template = after;
        }
        *text += template;
    }

    fn value(&mut self, placeholder: &str, repetition: usize) -> String {
        let name = placeholder.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let size = || placeholder[name.len()..].parse::<usize>().expect("a size");
        let rng = &mut self.rng;
        match name {
            "k" => format!("{:08}", self.key),
            "o" => format!("{:08}", rng.usize(..self.key_count)),
            "c" => format!("{:08}", self.connection),
            "n" => self.operation.to_string(),
            "i" => repetition.to_string(),
            "r" => rng.usize(..size()).to_string(),
            "f" => (rng.f64() * size() as f64).to_string(),
            "v" => LETTERS[rng.usize(..LETTERS.len() - size())..][..size()].into(),
            "place" => format!("{:.6} {:.6}", 13.1 + rng.f64() * 0.6, 52.3 + rng.f64() * 0.4),
            "json" => order_as_json(rng),
            "sha" => self.sha.clone(),
            _ => panic!("{placeholder} is no placeholder"),
        }
    }
}

fn order_as_json(rng: &mut Rng) -> String {
    let id = rng.u32(..);
    let item = |line| {
        let (sku, quantity, cents) = (rng.u32(..), rng.u8(1..9), rng.u32(100..20_000));
        let price = f64::from(cents) / 100.0;
        format!(
            r#"{{"sku":"SKU-{sku}","title":"Product-number-{line}","quantity":{quantity},"price":{price},"gift":false}}"#
        )
    };
    let items = (0..9).map(item).collect::<Vec<_>>().join(",");
    format!(
        r#"{{"id":{id},"version":1,"status":"pending","created":"2026-01-15T09:30:00Z","customer":{{"name":"Ada","email":"ada@example.com","url":"https://example.com/u/{id}"}},"tags":["web","priority","eu"],"items":[{items}]}}"#
    )
}
