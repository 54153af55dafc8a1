//! The glob patterns of KEYS, SCAN and CONFIG GET.

/// Whether `text` matches `pattern`. Only the latest `*` is ever retried, so the work is at most
/// the product of the two lengths, whatever the pattern.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            (pattern, retry) = (rest, Some((rest, text)));
            continue;
        }
        let Some((byte, after)) = text.split_first() else { return pattern.is_empty() };
        if let Some(rest) = match_one(pattern, *byte) {
            (pattern, text) = (rest, after);
        } else if let Some((after_star, [_, shorter @ ..])) = retry {
            (pattern, text, retry) = (after_star, shorter, Some((after_star, shorter)));
        } else {
            return false;
        }
    }
}

/// If the first element of `pattern` matches `byte`, the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (found, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = match_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    found.then_some(rest)
}

fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [a, b'-', b, rest @ ..] => (a.min(b), a.max(b), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_element_matches() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo*", "hllllo!", "hlo"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-a]", "m", "M"),
            (r"a\*", "a*", "ab"),
            ("[ab", "b", "[ab"),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(("a*".repeat(50_000) + "b").as_bytes(), &[b'a'; 60_000]));
    }
}
