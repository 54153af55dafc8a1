//! Writes JSON piece by piece, for a caller that walks the value.

use tuttidb_proto::DoubleText;

use super::super::{Budget, Fault, Scalar};
use super::{NonFinite, Options};

/// For each byte, the letter that follows the backslash in its escape, or 0 if it needs none.
const ESCAPES: [u8; 256] = {
    let (mut escapes, mut byte) = ([0; 256], 0);
    while byte < 128 {
        escapes[byte as usize] = match byte {
            b'"' | b'\\' | b'/' => byte,
            8 => b'b',
            b'\t' => b't',
            b'\n' => b'n',
            12 => b'f',
            b'\r' => b'r',
            ..32 | 127 => b'u',
            _ => 0,
        };
        byte += 1;
    }
    escapes
};

pub struct Encoder {
    out: Vec<u8>,
    options: Options,
    max_len: usize,
}

pub fn cannot_encode(type_name: &str, reason: &str) -> Fault {
    Fault::Invalid(format!("Cannot serialise {type_name}: {reason}"))
}

impl Encoder {
    pub fn new(options: Options, budget: Budget) -> Self {
        Self { out: Vec::with_capacity(1024), options, max_len: budget.0 }
    }

    pub fn finish(self) -> Vec<u8> {
        self.out
    }

    /// Fails if `more` bytes would be over the budget.
    #[inline]
    fn check_room(&self, more: usize) -> Result<(), Fault> {
        if self.out.len().saturating_add(more) > self.max_len {
            Err(Fault::TooLarge)
        } else {
            Ok(())
        }
    }

    /// Decides whether a table is an array, which may have holes. It has `len` keys, all of them
    /// positive integers up to `last`. An empty table is an object, because Lua cannot tell them apart.
    pub fn is_array(&self, len: usize, last: usize) -> Result<bool, Fault> {
        let Options { converts_sparse, sparse_ratio, sparse_safe, .. } = self.options;
        let dense = sparse_safe.max(len.saturating_mul(sparse_ratio));
        match last {
            1.. if sparse_ratio == 0 || last <= dense => {
                self.check_room(last.saturating_mul(2)).map(|()| true)
            }
            1.. if !converts_sparse => Err(cannot_encode("table", "excessively sparse array")),
            _ => Ok(false),
        }
    }

    /// Starts an array or an object with its bracket.
    #[inline]
    pub fn open(&mut self, bracket: u8) -> Result<(), Fault> {
        self.out.push(bracket);
        self.check_room(0)
    }

    /// Call it after each item or field.
    #[inline]
    pub fn comma(&mut self) {
        self.out.push(b',');
    }

    /// Ends an array or an object with its bracket, which takes the place of the last comma.
    #[inline]
    pub fn close(&mut self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }

    /// Writes a field's key and the colon.
    #[inline]
    pub fn key(&mut self, key: Scalar) -> Result<(), Fault> {
        if let Scalar::Text(text) = key {
            self.text(text)?;
        } else {
            self.out.push(b'"');
            self.scalar(key)?;
            self.out.push(b'"');
        }
        self.out.push(b':');
        Ok(())
    }

    #[inline]
    pub fn scalar(&mut self, scalar: Scalar) -> Result<(), Fault> {
        match scalar {
            Scalar::Null => self.out.extend_from_slice(b"null"),
            Scalar::Bool(true) => self.out.extend_from_slice(b"true"),
            Scalar::Bool(false) => self.out.extend_from_slice(b"false"),
            Scalar::Number(number) => self.number(number)?,
            Scalar::Text(text) => self.text(text)?,
        }
        self.check_room(0)
    }

    fn text(&mut self, mut text: &[u8]) -> Result<(), Fault> {
        self.check_room(text.len())?;
        self.out.push(b'"');
        while let Some(at) = text.iter().position(|byte| ESCAPES[usize::from(*byte)] != 0) {
            let (byte, letter) = (text[at], ESCAPES[usize::from(text[at])]);
            self.out.extend_from_slice(&text[..at]);
            self.out.extend([b'\\', letter]);
            if letter == b'u' {
                let digits = [0, 0, byte >> 4, byte & 15];
                self.out.extend(digits.map(|digit| b"0123456789abcdef"[usize::from(digit)]));
            }
            text = &text[at + 1..];
            self.check_room(text.len())?;
        }
        self.out.extend_from_slice(text);
        self.out.push(b'"');
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<(), Fault> {
        match self.options.non_finite {
            _ if number.is_finite() => {
                self.out.extend_from_slice(&DoubleText::general(number, self.options.precision));
            }
            NonFinite::Refuse => return Err(cannot_encode("number", "must not be NaN or Inf")),
            NonFinite::Null => self.out.extend(b"null"),
            NonFinite::Spell => self.out.extend(number.to_string().to_lowercase().bytes()),
        }
        Ok(())
    }
}
