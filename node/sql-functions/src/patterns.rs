//! Regular expressions in Java's syntax, run by an engine that never backtracks.

use std::cell::RefCell;

use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::Datum;
use regex::{Captures, Regex, RegexBuilder};

use crate::row::{Row, check_size, invalid, split, text};

const MAX_PATTERN_BYTES: usize = 64 << 10;
const MAX_COMPILED_BYTES: usize = 4 << 20;

pub(crate) fn like(row: Row<'_>) -> Result<Datum<'_>, Error> {
    with_regex(row, 2, row.text(2), |regex| Ok(Datum::Boolean(regex.is_match(row.text(0)))))
}

pub(crate) fn replace(row: Row<'_>) -> Result<Datum<'_>, Error> {
    with_regex(row, 3, row.text(3), |regex| replace_all(regex, row))
}

pub(crate) fn substring(row: Row<'_>) -> Result<Datum<'_>, Error> {
    with_regex(row, 2, "", |regex| {
        let start = split(row.text(0), row.count(2).saturating_sub(1)).0.len();
        let found = matches(regex, row.text(0), start).nth(row.count(3).saturating_sub(1));
        found.map_or(Ok(Datum::Null), |groups| text(groups.get_match().as_str()))
    })
}

thread_local! {
    /// The pattern and flags that were last used, since the rows of a batch nearly always share them.
    static LAST: RefCell<Option<(String, String, Regex)>> = const { RefCell::new(None) };
}

/// The pattern is the second argument. The result is NULL if one of the first `needed` is.
fn with_regex<'a>(
    row: Row<'a>,
    needed: usize,
    flags: &str,
    work: impl FnOnce(&Regex) -> Result<Datum<'a>, Error>,
) -> Result<Datum<'a>, Error> {
    if !(0..needed).all(|n| row.has(n)) {
        return Ok(Datum::Null);
    }
    let pattern = row.text(1);
    LAST.with_borrow_mut(|last| match last {
        Some(last) if last.0 == pattern && last.1 == flags => work(&last.2),
        _ => work(&last.insert((pattern.to_owned(), flags.to_owned(), compile(pattern, flags)?)).2),
    })
}

fn compile(pattern: &str, flags: &str) -> Result<Regex, Error> {
    let refuse = |why: &str| ErrorKind::Other.says(format!("Invalid regular expression \"{pattern:.100}\": {why}"));
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(refuse(&format!("it is longer than {} KiB", MAX_PATTERN_BYTES >> 10)));
    }
    let mut builder = RegexBuilder::new(&translate(pattern).map_err(refuse)?);
    builder.size_limit(MAX_COMPILED_BYTES).crlf(true);
    for flag in flags.chars() {
        match flag {
            'i' | 'c' => builder.case_insensitive(flag == 'i'),
            'n' => builder.dot_matches_new_line(true),
            'm' => builder.multi_line(true),
            _ => return Err(invalid("the flags of a regular expression, which are i, c, n and m", flags)),
        };
    }
    // The last line has the cause. Those before it show our translation.
    builder
        .build()
        .map_err(|error| refuse(error.to_string().lines().last().unwrap_or("").trim_start_matches("error: ")))
}

/// Java's classes are ASCII unless they say otherwise, and it lets any sign be escaped.
fn translate(pattern: &str) -> Result<String, &'static str> {
    const POSIX: [&str; 13] = [
        "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank", "Cntrl", "XDigit",
        "Space",
    ];
    let class = |name: &str, negated: bool| format!("[[:{}{}:]]", if negated { "^" } else { "" }, name.to_lowercase());
    let (mut out, mut rest) = (String::new(), pattern.chars());
    let (mut depth, mut after_repeat) = (0_usize, false);
    while let Some(character) = rest.next() {
        match character {
            '\\' => match rest.next().ok_or("it ends in a backslash")? {
                letter @ ('d' | 'D') => out += &class("digit", letter == 'D'),
                letter @ ('w' | 'W') => out += &class("word", letter == 'W'),
                letter @ ('s' | 'S') => out += &class("space", letter == 'S'),
                'Q' => {
                    let (quoted, after) = rest.as_str().split_once("\\E").unwrap_or((rest.as_str(), ""));
                    out += &regex::escape(quoted);
                    rest = after.chars();
                }
                letter @ ('p' | 'P') if rest.as_str().starts_with('{') => {
                    let (name, after) = rest.as_str()[1..].split_once('}').ok_or("a class's name is not closed")?;
                    let is_posix = POSIX.contains(&name);
                    out += &if is_posix { class(name, letter == 'P') } else { format!("\\{letter}{{{name}}}") };
                    rest = after.chars();
                }
                letter if letter.is_ascii_alphanumeric() => out.extend(['\\', letter]),
                sign => out += &regex::escape(sign.encode_utf8(&mut [0; 4])),
            },
            '+' if after_repeat => return Err("possessive quantifiers are not supported"),
            // Doubled, these are operators on classes to our engine.
            '~' | '-' if depth > 0 && rest.as_str().starts_with(character) => out.extend(['\\', character]),
            // To Java, `[[:alpha:]]` is just those letters and the colon.
            ':' if depth > 1 => out += "\\:",
            _ => {
                depth = if character == ']' { depth.saturating_sub(1) } else { depth + usize::from(character == '[') };
                out.push(character);
            }
        }
        after_repeat = depth == 0 && matches!(character, '*' | '+' | '?' | '}');
    }
    Ok(out)
}

/// As in Java, an empty match may follow right after another match.
fn matches<'a>(regex: &Regex, whole: &'a str, start: usize) -> impl Iterator<Item = Captures<'a>> {
    let mut next = Some(start);
    std::iter::from_fn(move || {
        let groups = regex.captures_at(whole, next?)?;
        let found = groups.get_match();
        let following = whole[found.end()..].chars().next().map(|character| found.end() + character.len_utf8());
        next = if found.is_empty() { following } else { Some(found.end()) };
        Some(groups)
    })
}

fn replace_all<'a>(regex: &Regex, row: Row<'a>) -> Result<Datum<'a>, Error> {
    let (whole, mut out, mut copied) = (row.text(0), String::new(), 0);
    for groups in matches(regex, whole, 0) {
        out += &whole[copied..groups.get_match().start()];
        copied = groups.get_match().end();
        let mut rest = row.text(2);
        while !rest.is_empty() {
            let piece = next_piece(&mut rest, regex, &groups).ok_or_else(|| invalid("a replacement", row.text(2)))?;
            check_size(out.len() + piece.len())?;
            out += piece;
        }
    }
    text(out + &whole[copied..])
}

/// Takes plain text, an escaped character, `$1` or `${name}` off the start of a replacement, and gives what it stands for.
fn next_piece<'a>(rest: &mut &'a str, regex: &Regex, groups: &Captures<'a>) -> Option<&'a str> {
    let (piece, after) = if let Some(escaped) = rest.strip_prefix('\\') {
        escaped.split_at(escaped.chars().next()?.len_utf8())
    } else if let Some(named) = rest.strip_prefix("${") {
        let (name, after) = named.split_once('}')?;
        let group = regex.capture_names().position(|known| known == Some(name))?;
        (groups.get(group).map_or("", |it| it.as_str()), after)
    } else if let Some(numbered) = rest.strip_prefix('$') {
        // As many digits as still name a group.
        let digits = numbered.bytes().take(9).take_while(u8::is_ascii_digit).count();
        let number = |digits: usize| numbered[..digits].parse().ok().filter(|group| *group < groups.len());
        let (group, digits) = (1..=digits).rev().find_map(|digits| Some((number(digits)?, digits)))?;
        (groups.get(group).map_or("", |it| it.as_str()), &numbered[digits..])
    } else {
        rest.split_at(rest.find(['\\', '$']).unwrap_or(rest.len()))
    };
    *rest = after;
    Some(piece)
}
