//! Matches Lua 5.1 string patterns. This replaces Lua's own matcher, which recurses without limit
//! and cannot be interrupted.

use std::ops::Range;

use smallvec::SmallVec;

use super::Fault;

const MAX_CAPTURES: usize = 32;
/// The deepest recursion allowed for backtracking.
const MAX_DEPTH: usize = 1000;
/// How many steps pass between two calls of `on_work`.
const REPORT_INTERVAL: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    /// What `()` captures.
    Position(usize),
}

pub struct Matcher<'a> {
    subject: &'a [u8],
    pattern: &'a [u8],
    pub captures: SmallVec<[Capture; 4]>,
    steps: usize,
}

/// A callback that receives the number of steps taken. It can abort the search with an error.
pub type OnWork<'a, E> = &'a mut dyn FnMut(usize) -> Result<(), E>;

impl<'a> Matcher<'a> {
    /// The caller must strip a leading `^` from the pattern.
    pub fn new(subject: &'a [u8], pattern: &'a [u8]) -> Self {
        let pattern = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        Self { subject, pattern, captures: SmallVec::new(), steps: 0 }
    }

    /// Finds the first match at or after `from`. An anchored match must start exactly at `from`.
    pub fn find<E: From<Fault>>(
        &mut self,
        from: usize,
        is_anchored: bool,
        on_work: OnWork<E>,
    ) -> Result<Option<Range<usize>>, E> {
        let first_byte = first_byte(self.pattern).filter(|_| !is_anchored);
        let mut start = from;
        while let Some(ahead) = self.subject.get(start..) {
            if let Some(byte) = first_byte {
                let skipped = memchr::memchr(byte, ahead).unwrap_or(ahead.len());
                (start, self.steps) = (start + skipped, self.steps + skipped / 64);
            }
            self.captures.clear();
            if let Some(end) = self.rest(start, self.pattern, 0, on_work)? {
                on_work(std::mem::take(&mut self.steps))?;
                return Ok(Some(start..end));
            }
            if is_anchored {
                break;
            }
            start += 1;
        }
        on_work(std::mem::take(&mut self.steps)).map(|()| None)
    }

    /// Matches `pattern` at offset `at`, and returns where the match ends.
    fn rest<E: From<Fault>>(
        &mut self,
        mut at: usize,
        mut pattern: &'a [u8],
        depth: usize,
        on_work: OnWork<E>,
    ) -> Result<Option<usize>, E> {
        if depth > MAX_DEPTH {
            return Err(Fault::from("pattern too complex").into());
        }
        loop {
            self.steps += 1;
            if self.steps >= REPORT_INTERVAL {
                on_work(std::mem::take(&mut self.steps))?;
            }
            let (next, after) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(Some(at).filter(|at| *at == self.subject.len())),
                [b'(' | b')', ..] => return self.capture(at, pattern, depth, on_work),
                [b'%', b'b' | b'f' | b'0'..=b'9', ..] => self.special(at, pattern)?,
                _ => {
                    let (class, after) = pattern.split_at(class_len(pattern)?);
                    self.steps += class.len() / 8;
                    if let [repeat @ (b'?' | b'*' | b'+' | b'-'), after @ ..] = after {
                        return self.repeat(at, (class, *repeat), after, depth, on_work);
                    }
                    (self.is_in(class, at).then_some(at + 1), after)
                }
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, after);
        }
    }

    #[inline(always)]
    fn is_in(&self, class: &[u8], at: usize) -> bool {
        self.subject.get(at).is_some_and(|byte| class_has(class, *byte))
    }

    fn repeat<E: From<Fault>>(
        &mut self,
        at: usize,
        (class, repeat): (&[u8], u8),
        after: &'a [u8],
        depth: usize,
        on_work: OnWork<E>,
    ) -> Result<Option<usize>, E> {
        let mut end = at;
        loop {
            if repeat == b'-'
                && let Some(found) = self.rest(end, after, depth + 1, on_work)?
            {
                return Ok(Some(found));
            }
            if !self.is_in(class, end) || (repeat == b'?' && end > at) {
                break;
            }
            end += 1;
            self.steps += 1 + class.len() / 8;
            if self.steps >= REPORT_INTERVAL {
                on_work(std::mem::take(&mut self.steps))?;
            }
        }
        for end in (at + usize::from(repeat == b'+')..=end).rev().take_while(|_| repeat != b'-') {
            if let Some(found) = self.rest(end, after, depth + 1, on_work)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Opens or closes a capture, and undoes that if the rest of the pattern does not match.
    fn capture<E: From<Fault>>(
        &mut self,
        at: usize,
        pattern: &'a [u8],
        depth: usize,
        on_work: OnWork<E>,
    ) -> Result<Option<usize>, E> {
        if pattern[0] == b')' {
            let open = self.captures.iter().enumerate().rev().find_map(|(index, capture)| {
                if let Capture::Open(start) = capture { Some((index, *start)) } else { None }
            });
            let (index, start) = open.ok_or_else(|| Fault::from("invalid pattern capture"))?;
            self.captures[index] = Capture::Text(start..at);
            let found = self.rest(at, &pattern[1..], depth + 1, on_work)?;
            if found.is_none() {
                self.captures[index] = Capture::Open(start);
            }
            return Ok(found);
        }
        if self.captures.len() == MAX_CAPTURES {
            return Err(Fault::from("too many captures").into());
        }
        let (capture, len) = if pattern.starts_with(b"()") {
            (Capture::Position(at), 2)
        } else {
            (Capture::Open(at), 1)
        };
        self.captures.push(capture);
        let found = self.rest(at, &pattern[len..], depth + 1, on_work)?;
        if found.is_none() {
            self.captures.pop();
        }
        Ok(found)
    }

    /// Matches `%b`, `%f` or a back reference. Returns where it ends, and the rest of the pattern.
    fn special(
        &mut self,
        at: usize,
        pattern: &'a [u8],
    ) -> Result<(Option<usize>, &'a [u8]), Fault> {
        let (subject, rest) = (self.subject, &self.subject[at..]);
        match &pattern[1..] {
            [b'b', open, close, after @ ..] => {
                let mut unclosed = 1;
                let is_end = |byte: &u8| {
                    self.steps += 1;
                    unclosed += if byte == close { -1 } else { i64::from(byte == open) };
                    unclosed == 0
                };
                let inside =
                    rest.strip_prefix(&[*open]).and_then(|rest| rest.iter().position(is_end));
                Ok((inside.map(|len| at + len + 2), after))
            }
            [b'b', ..] => Err("unbalanced pattern".into()),
            [b'f', after @ ..] if after.starts_with(b"[") => {
                let (set, after) = after.split_at(class_len(after)?);
                self.steps += set.len() / 8;
                let has = |byte: Option<&u8>| class_has(set, byte.copied().unwrap_or(0));
                Ok(((!has(subject[..at].last()) && has(rest.first())).then_some(at), after))
            }
            [b'f', ..] => Err("missing '[' after '%f' in pattern".into()),
            _ => match self.captures.get(usize::from(pattern[1].wrapping_sub(b'1'))) {
                Some(Capture::Text(range)) => {
                    self.steps += range.len() / 16;
                    let is_same = rest.starts_with(&subject[range.clone()]);
                    Ok((is_same.then_some(at + range.len()), &pattern[2..]))
                }
                Some(Capture::Position(_)) => Ok((None, &pattern[2..])),
                _ => Err("invalid capture index".into()),
            },
        }
    }
}

/// Returns the byte that every match starts with, if the pattern starts with a literal.
fn first_byte(pattern: &[u8]) -> Option<u8> {
    let (byte, after) = match pattern {
        [b'%', byte, after @ ..] if !byte.is_ascii_alphanumeric() => (byte, after),
        [] | [b'%' | b'.' | b'[' | b'(' | b')' | b'$', ..] => return None,
        [byte, after @ ..] => (byte, after),
    };
    (!matches!(after, [b'?' | b'*' | b'-', ..])).then_some(*byte)
}

/// Returns the length of the character class at the start of `pattern`.
#[inline]
fn class_len(pattern: &[u8]) -> Result<usize, Fault> {
    match pattern {
        [b'%'] => Err("malformed pattern (ends with '%')".into()),
        [b'%', ..] => Ok(2),
        [b'[', rest @ ..] => {
            // The first member may be `]`.
            let mut len = 1 + usize::from(rest.starts_with(b"^"));
            loop {
                let member = pattern.get(len).ok_or("malformed pattern (missing ']')")?;
                len += 1 + usize::from(*member == b'%');
                if pattern.get(len) == Some(&b']') {
                    return Ok(len + 1);
                }
            }
        }
        _ => Ok(1),
    }
}

#[inline(always)]
fn class_has(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => named_class_has(*letter, byte),
        [b'[', b'^', members @ .., b']'] => !set_has(members, byte),
        [b'[', members @ .., b']'] => set_has(members, byte),
        _ => class[0] == byte,
    }
}

#[inline]
fn set_has(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (has, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (named_class_has(*letter, byte), rest),
            [first, b'-', last, rest @ ..] => ((*first..=*last).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if has {
            return true;
        }
        members = rest;
    }
}

#[inline]
fn named_class_has(letter: u8, byte: u8) -> bool {
    let has = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    has == letter.is_ascii_lowercase()
}
