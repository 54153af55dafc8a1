//! Reads JSON, and hands each value to a builder.

use std::ops::Range;

use tuttidb_store::float::parse_plain_double;

use super::super::{Builder, Fault, MAX_DEPTH, Scalar};
use super::Options;

pub fn decode<B: Builder>(
    input: &[u8],
    options: &Options,
    builder: &mut B,
) -> Result<(), B::Error> {
    if matches!(input, [0, _, ..] | [_, 0, ..]) {
        return Err(Fault::from("JSON parser does not support UTF-16 or UTF-32").into());
    }
    let mut decoder = Decoder { input, at: 0, start: 0, unescaped: Vec::new(), options, builder };
    decoder.value(0)?;
    match decoder.token() {
        Token::End => Ok(()),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token {
    Punctuation(u8),
    Null,
    Bool(bool),
    Number(f64),
    /// A string with no escapes, at this place in the input.
    Text(Range<usize>),
    /// A string that is now in `Decoder::unescaped`.
    Unescaped,
    End,
    Invalid(&'static str),
}

struct Decoder<'a, B> {
    input: &'a [u8],
    at: usize,
    /// The offset of the latest token, or of the error inside it.
    start: usize,
    unescaped: Vec<u8>,
    options: &'a Options,
    builder: &'a mut B,
}

impl<B: Builder> Decoder<'_, B> {
    fn value(&mut self, depth: usize) -> Result<(), B::Error> {
        let scalar = match self.token() {
            Token::Null => Scalar::Null,
            Token::Bool(value) => Scalar::Bool(value),
            Token::Number(number) => Scalar::Number(number),
            Token::Text(range) => Scalar::Text(&self.input[range]),
            Token::Unescaped => Scalar::Text(&self.unescaped),
            Token::Punctuation(b'[' | b'{')
                if depth >= self.options.decode_max_depth.min(MAX_DEPTH) =>
            {
                let (depth, at) = (depth + 1, self.at);
                let message =
                    format!("Found too many nested data structures ({depth}) at character {at}");
                return Err(Fault::Invalid(message).into());
            }
            Token::Punctuation(b'[') => return self.array(depth + 1),
            Token::Punctuation(b'{') => return self.object(depth + 1),
            other => return Err(self.unexpected("value", &other)),
        };
        self.builder.push_scalar(scalar)
    }

    fn array(&mut self, depth: usize) -> Result<(), B::Error> {
        self.builder.push_array()?;
        self.list(b']', "comma or array end", |this, len| {
            this.value(depth)?;
            this.builder.pop_item(len)
        })
    }

    fn object(&mut self, depth: usize) -> Result<(), B::Error> {
        self.builder.push_map()?;
        self.list(b'}', "comma or object end", |this, len| {
            if this.peek() != Some(b'"') {
                return Err(this.missing("object key string"));
            }
            let key = match this.text() {
                Token::Text(range) => &this.input[range],
                Token::Unescaped => &this.unescaped,
                other => return Err(this.unexpected("object key string", &other)),
            };
            this.builder.push_scalar(Scalar::Text(key))?;
            if !this.take(b':') {
                return Err(this.missing("colon"));
            }
            this.value(depth)?;
            this.builder.pop_field(len)
        })
    }

    /// Reads items up to `close`. `item` is told how many came before.
    #[inline]
    fn list(
        &mut self,
        close: u8,
        expected: &str,
        mut item: impl FnMut(&mut Self, usize) -> Result<(), B::Error>,
    ) -> Result<(), B::Error> {
        let mut len = 0;
        while !self.take(close) {
            if len > 0 && !self.take(b',') {
                return Err(self.missing(expected));
            }
            item(self, len)?;
            len += 1;
        }
        Ok(())
    }

    /// Returns the error for the next token, which is not the one expected.
    #[cold]
    fn missing(&mut self, expected: &str) -> B::Error {
        let found = self.token();
        self.unexpected(expected, &found)
    }

    #[cold]
    fn unexpected(&self, expected: &str, token: &Token) -> B::Error {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::Text(_) | Token::Unescaped => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Bool(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        let at = self.start + 1;
        Fault::Invalid(format!("Expected {expected} but found {found} at character {at}")).into()
    }

    /// Skips whitespace, and returns the first byte of the next token.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.input.get(self.at) {
            self.at += 1;
        }
        self.input.get(self.at).copied()
    }

    /// Consumes the next token if it is this punctuation.
    #[inline]
    fn take(&mut self, punctuation: u8) -> bool {
        let is_next = self.peek() == Some(punctuation);
        self.at += usize::from(is_next);
        is_next
    }

    #[inline(always)]
    fn token(&mut self) -> Token {
        self.peek();
        self.start = self.at;
        let (len, token) = match &self.input[self.at..] {
            [] | [0, ..] => (0, Token::End),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => {
                (1, Token::Punctuation(*byte))
            }
            [b'"', ..] => return self.text(),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Bool(true)),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Bool(false)),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Null),
            rest => match plain_number(rest) {
                Some((len, number)) => (len, Token::Number(number)),
                None => number(rest, self.options.reads_invalid_numbers),
            },
        };
        self.at += len;
        token
    }

    /// Reads a string, from its opening quote on.
    #[inline(always)]
    fn text(&mut self) -> Token {
        self.start = self.at;
        self.at += 1;
        let plain = self.plain_text();
        if self.input.get(self.at) == Some(&b'"') {
            self.at += 1;
            return Token::Text(plain);
        }
        self.unescape(plain)
    }

    /// Skips to the next quote, escape or NUL, and returns what it skipped.
    #[inline]
    fn plain_text(&mut self) -> Range<usize> {
        let (start, rest) = (self.at, &self.input[self.at..]);
        self.at += memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
        start..self.at
    }

    /// Reads the rest of a string that starts with `plain`.
    fn unescape(&mut self, mut plain: Range<usize>) -> Token {
        self.unescaped.clear();
        loop {
            self.unescaped.extend_from_slice(&self.input[plain]);
            let escaped = match &self.input[self.at..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Token::Unescaped;
                }
                rest @ [b'\\', ..] => escape(rest),
                _ => Err("unexpected end of string"),
            };
            match escaped {
                Ok((len, character)) => {
                    self.unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.at += len;
                }
                Err(fault) => {
                    self.start = self.at;
                    return Token::Invalid(fault);
                }
            }
            plain = self.plain_text();
        }
    }
}

/// Parses the number at the start of `text` if it has the usual form, and returns its length too.
#[inline]
fn plain_number(text: &[u8]) -> Option<(usize, f64)> {
    let len = text.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'.')).count();
    let is_padded = matches!(text, [b'0', b'0'..=b'9', ..] | [b'-', b'0', b'0'..=b'9', ..]);
    if is_padded || text.get(len).is_some_and(u8::is_ascii_alphabetic) {
        return None;
    }
    Some((len, parse_plain_double(&text[..len])?))
}

/// Decodes the escape at the start of `text`, and returns its length and its character.
fn escape(text: &[u8]) -> Result<(usize, char), &'static str> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
    };
    Ok(match text.get(1) {
        Some(byte @ (b'"' | b'\\' | b'/')) => (2, char::from(*byte)),
        Some(b'b') => (2, '\x08'),
        Some(b't') => (2, '\t'),
        Some(b'n') => (2, '\n'),
        Some(b'f') => (2, '\x0c'),
        Some(b'r') => (2, '\r'),
        Some(b'u') => match char::decode_utf16([0, 6].into_iter().map_while(unit)).next() {
            Some(Ok(character)) => (6 * character.len_utf16(), character),
            _ => return Err("invalid unicode escape code"),
        },
        _ => return Err("invalid escape code"),
    })
}

/// Parses the number at the start of `text` as C's `strtod` does, and returns its length and its
/// token.
fn number(text: &[u8], is_lenient: bool) -> (usize, Token) {
    let sign = usize::from(matches!(text, [b'-' | b'+', ..]));
    let has = |word: &str| {
        text.get(sign..sign + word.len()).is_some_and(|t| t.eq_ignore_ascii_case(word.as_bytes()))
    };
    let word = ["infinity", "inf", "nan"].into_iter().find(|word| has(word));
    let is_padded = has("0") && text.get(sign + 1).is_some_and(u8::is_ascii_digit);
    let is_invalid = text[0] == b'+' || word.is_some() || is_padded || has("0x");
    let looks_like_one = matches!(text[0], b'-' | b'0'..=b'9');
    if !(looks_like_one || is_invalid && is_lenient) {
        return (0, Token::Invalid("invalid token"));
    }

    let digits = |from: usize, radix| {
        from + text.iter().skip(from).take_while(|byte| char::from(**byte).is_digit(radix)).count()
    };
    let (len, value) = if has("0x") && digits(sign + 2, 16) > sign + 2 {
        let end = digits(sign + 2, 16);
        let digits = text[sign + 2..end].iter().filter_map(|digit| char::from(*digit).to_digit(16));
        let magnitude = digits.fold(0.0, |value, digit| value * 16.0 + f64::from(digit));
        (end, Some(if text[0] == b'-' { -magnitude } else { magnitude }))
    } else {
        let mut end = digits(sign, 10);
        if text.get(end) == Some(&b'.') {
            end = digits(end + 1, 10);
        }
        if let [b'e' | b'E', rest @ ..] = &text[end..] {
            let first = end + 1 + usize::from(matches!(rest, [b'-' | b'+', ..]));
            end = Some(digits(first, 10)).filter(|last| *last > first).unwrap_or(end);
        }
        let end = word.map_or(end, |word| sign + word.len());
        (end, str::from_utf8(&text[..end]).ok().and_then(|text| text.parse().ok()))
    };
    match value.filter(|_| is_lenient || !is_invalid) {
        Some(value) => (len, Token::Number(value)),
        None => (0, Token::Invalid("invalid number")),
    }
}
