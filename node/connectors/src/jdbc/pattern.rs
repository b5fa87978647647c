//! The patterns by which `DatabaseMetaData` asks for names: those of `LIKE`, with a backslash for an escape.

use firesteel_binary::Reader;
use firesteel_metadata::MAX_NAME_BYTES;

use super::session::Failure;

/// The longest name, with all of it escaped.
const MAX_PATTERN_BYTES: usize = 2 * MAX_NAME_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Exactly(char),
    AnyOne,
    AnyMany,
}

pub(super) struct Pattern<'a> {
    text: &'a str,
    parts: Vec<Part>,
}

impl<'a> Pattern<'a> {
    /// Null matches all.
    pub fn read(body: &mut Reader<'a>) -> Result<Self, Failure> {
        match body.optional_string()?.unwrap_or("%") {
            text if text.len() <= MAX_PATTERN_BYTES => Ok(Self::new(text)),
            _ => Err(Failure::invalid(format!("A pattern for names may have at most {MAX_PATTERN_BYTES} bytes"))),
        }
    }

    fn new(text: &'a str) -> Self {
        let (mut parts, mut chars) = (Vec::new(), text.chars().peekable());
        while let Some(next) = chars.next() {
            parts.push(match next {
                '%' => Part::AnyMany,
                '_' => Part::AnyOne,
                '\\' => Part::Exactly(chars.next_if(|next| matches!(next, '%' | '_' | '\\')).unwrap_or('\\')),
                other => Part::Exactly(other),
            });
        }
        Self { text, parts }
    }

    /// Whether it is this name, when it is not read as a pattern.
    pub fn spells(&self, name: &str) -> bool {
        self.text == name
    }

    pub fn matches(&self, name: &str) -> bool {
        let (mut parts, mut rest) = (&self.parts[..], name.chars());
        // What follows the last `%`, and where it was last tried. Earlier ones need never take more.
        let mut retry = None;
        loop {
            if let [Part::AnyMany, after @ ..] = parts {
                (parts, retry) = (after, Some((after, rest.clone())));
                continue;
            }
            match (parts, rest.next()) {
                (_, None) => return parts.is_empty(),
                ([part, after @ ..], Some(next)) if [Part::AnyOne, Part::Exactly(next)].contains(part) => parts = after,
                _ => {
                    let Some((after, from)) = &mut retry else { return false };
                    from.next();
                    (parts, rest) = (*after, from.clone());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn by_definition(parts: &[Part], name: &[char]) -> bool {
        match (parts, name) {
            ([Part::AnyMany, after @ ..], _) => (0..=name.len()).any(|taken| by_definition(after, &name[taken..])),
            ([Part::AnyOne, after @ ..], [_, rest @ ..]) => by_definition(after, rest),
            ([Part::Exactly(wanted), after @ ..], [next, rest @ ..]) => wanted == next && by_definition(after, rest),
            _ => parts.is_empty() && name.is_empty(),
        }
    }

    #[test]
    fn only_a_backslash_takes_the_meaning_from_a_sign() {
        let matches = |pattern, name| Pattern::new(pattern).matches(name);
        assert!(matches("A_B", "AXB") && matches(r"A\_B", "A_B") && !matches(r"A\_B", "AXB"));
        assert!(matches(r"A\B\", r"A\B\") && matches(r"\\%", r"\x") && !matches("A.B", "AXB"));
        assert!(!matches("a", "A") && !matches("", "A"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn matches_as_like_is_defined(pattern in "[aé%_]{0,6}", name in "[aé]{0,8}") {
            let (pattern, chars) = (Pattern::new(&pattern), name.chars().collect::<Vec<_>>());
            prop_assert_eq!(pattern.matches(&name), by_definition(&pattern.parts, &chars));
        }
    }
}
