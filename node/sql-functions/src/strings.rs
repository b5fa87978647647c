//! String functions. Lengths and positions count UTF-16 units, as Java's do.

use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_rows::Datum;

use crate::function::{BYTES, Function, INT, TEXT, Takes};
use crate::row::{Row, RowBody, check_size, invalid, length, split, text};
use crate::{patterns, to_char};

pub(crate) const fn string(names: &'static str, takes: &'static [Takes], body: RowBody) -> Function {
    Function::rows(names, takes, SqlType::Varchar, body)
}

pub(crate) static FUNCTIONS: &[Function] = &[
    string("join", &[TEXT], |row| {
        let pieces = (0..row.0.len()).map(|n| row.text(n));
        check_size(pieces.clone().map(str::len).sum())?;
        text(pieces.collect::<String>())
    })
    .repeating(),
    Function::rows("join_bytes", &[BYTES; 2], SqlType::Binary, |row| {
        Ok(Datum::Binary([row.bytes(0), row.bytes(1)].concat().into()))
    }),
    string("CONCAT", &[TEXT], |row| match (0..row.0.len()).any(|n| row.has(n)) {
        true => join(row, 0, ""),
        false => Ok(Datum::Null),
    })
    .repeating()
    .seeing_nulls(),
    string("CONCAT_WS", &[TEXT; 2], |row| join(row, 1, row.text(0))).repeating().seeing_nulls(),
    Function::rows("LENGTH CHAR_LENGTH CHARACTER_LENGTH", &[Takes::Any], SqlType::BigInt, |row| size(row, 1, 1)),
    Function::rows("OCTET_LENGTH", &[Takes::Any], SqlType::BigInt, |row| size(row, 2, 1)),
    Function::rows("BIT_LENGTH", &[Takes::Any], SqlType::BigInt, |row| size(row, 16, 8)),
    Function::rows("ASCII", &[TEXT], SqlType::Int, |row| {
        Ok(row.text(0).encode_utf16().next().map_or(Datum::Null, |unit| Datum::Int(unit.into())))
    }),
    string("CHAR CHR", &[INT], |row| {
        let code = u32::try_from(row.int(0)).ok().and_then(char::from_u32);
        text(code.ok_or_else(|| invalid("a character's code", row.int(0)))?.to_string())
    }),
    string("LOWER LCASE", &[TEXT], |row| text(row.text(0).to_lowercase())),
    string("UPPER UCASE", &[TEXT], |row| text(row.text(0).to_uppercase())),
    string("LEFT", &[TEXT, INT], |row| text(split(row.text(0), row.count(1)).0)),
    string("RIGHT", &[TEXT, INT], |row| text(split(row.text(0), length(row.text(0)).saturating_sub(row.count(1))).1)),
    string("SUBSTRING SUBSTR", &[TEXT, INT, INT], substring).optional(1),
    string("INSERT", &[TEXT, INT, INT, TEXT], insert).seeing_nulls(),
    Function::rows("LOCATE", &[TEXT, TEXT, INT], SqlType::Int, |row| locate(row.text(0), row.text(1), row.int(2)))
        .optional(1),
    Function::rows("INSTR", &[TEXT, TEXT, INT], SqlType::Int, |row| locate(row.text(1), row.text(0), row.int(2)))
        .optional(1),
    Function::rows("POSITION", &[TEXT; 2], SqlType::Int, |row| locate(row.text(0), row.text(1), 0)),
    string("LPAD", &[TEXT, INT, TEXT], |row| pad(row, true)).optional(1),
    string("RPAD", &[TEXT, INT, TEXT], |row| pad(row, false)).optional(1),
    string("TRIM", &[TEXT; 2], |row| text(row.text(0).trim_matches(filler(row, 1)))).optional(1),
    string("LTRIM", &[TEXT; 2], |row| text(row.text(0).trim_start_matches(filler(row, 1)))).optional(1),
    string("RTRIM", &[TEXT; 2], |row| text(row.text(0).trim_end_matches(filler(row, 1)))).optional(1),
    string("REPEAT", &[TEXT, INT], |row| repeat(row.text(0), row.count(1)).and_then(text)),
    string("SPACE", &[INT], |row| repeat(" ", row.count(0)).and_then(text)),
    string("REPLACE", &[TEXT; 3], replace).optional(1),
    string("TRANSLATE", &[TEXT; 3], translate),
    string("SOUNDEX", &[TEXT], |row| text(String::from_iter(soundex(row.text(0))))),
    Function::rows("DIFFERENCE", &[TEXT; 2], SqlType::Int, |row| {
        let pairs = soundex(row.text(0)).into_iter().zip(soundex(row.text(1)));
        Ok(Datum::Int(pairs.filter(|(a, b)| a == b).count() as i32))
    }),
    Function::rows("REGEXP_LIKE", &[TEXT; 3], SqlType::Boolean, patterns::like).optional(1).seeing_nulls(),
    string("REGEXP_REPLACE", &[TEXT; 4], patterns::replace).optional(1).seeing_nulls(),
    string("REGEXP_SUBSTR", &[TEXT, TEXT, INT, INT], patterns::substring).optional(2),
    string("TO_CHAR", &[Takes::Any, TEXT, TEXT], to_char::to_char).optional(2),
    string("like_pattern", &[TEXT; 2], like_pattern),
];

fn size(row: Row, per_unit: usize, per_byte: usize) -> Result<Datum<'static>, Error> {
    let size = match row.get(0) {
        Datum::Varchar(text) => length(text) * per_unit,
        Datum::Binary(bytes) | Datum::Other(bytes) => bytes.len() * per_byte,
        other => length(&other.to_string()) * per_unit,
    };
    Ok(Datum::BigInt(size as i64))
}

/// Leaves out NULLs. As in H2, no separator comes before an empty string.
fn join<'a>(row: Row<'a>, first: usize, separator: &str) -> Result<Datum<'a>, Error> {
    let mut joined = String::new();
    for (count, n) in (first..row.0.len()).filter(|n| row.has(*n)).enumerate() {
        check_size(joined.len() + row.text(n).len())?;
        if count > 0 && !row.text(n).is_empty() {
            joined.push_str(separator);
        }
        joined.push_str(row.text(n));
    }
    text(joined)
}

fn substring(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let whole = row.text(0);
    let skipped = match row.int(1) {
        start @ 0.. => (start as usize).saturating_sub(1),
        start => length(whole).saturating_sub(start.unsigned_abs() as usize),
    };
    let rest = split(whole, skipped).1;
    text(if row.has(2) { split(rest, row.count(2)).0 } else { rest })
}

fn insert(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let (original, start, added) = (row.text(0), row.count(1), row.text(3));
    if !row.has(1) || !row.has(2) {
        return Ok(Datum::Null);
    } else if !row.has(0) {
        return Ok(row.get(3).borrowed());
    } else if start == 0 || row.count(2) == 0 || added.is_empty() || start > length(original) + 1 {
        return text(original);
    }
    let (before, rest) = split(original, start - 1);
    text([before, added, split(rest, row.count(2)).1].concat())
}

/// From a negative start it searches backwards.
fn locate(wanted: &str, whole: &str, start: i64) -> Result<Datum<'static>, Error> {
    let found = if start < 0 {
        length(whole).checked_sub(start.unsigned_abs() as usize).and_then(|last| {
            let end = (split(whole, last).0.len() + wanted.len()).min(whole.len());
            whole[..whole.floor_char_boundary(end)].rfind(wanted)
        })
    } else {
        let (skipped, rest) = split(whole, (start as usize).saturating_sub(1));
        rest.find(wanted).map(|at| skipped.len() + at)
    };
    Ok(Datum::Int(found.map_or(0, |at| length(&whole[..at]) as i32 + 1)))
}

/// H2 pads and trims with the first character of the argument alone.
fn filler(row: Row, n: usize) -> char {
    row.text(n).chars().next().unwrap_or(' ')
}

fn pad(row: Row<'_>, left: bool) -> Result<Datum<'_>, Error> {
    let (kept, filler) = (split(row.text(0), row.count(1)).0, filler(row, 2));
    let padding = repeat(&filler.to_string(), (row.count(1) - length(kept)) / filler.len_utf16())?;
    text(if left { padding + kept } else { [kept, &padding].concat() })
}

fn repeat(piece: &str, times: usize) -> Result<String, Error> {
    check_size(piece.len().saturating_mul(times))?;
    Ok(piece.repeat(times))
}

fn replace(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let (whole, old, new) = (row.text(0), row.text(1), row.text(2));
    if old.is_empty() {
        return text(whole);
    } else if new.len() > old.len() {
        check_size(whole.matches(old).count().saturating_mul(new.len() - old.len()).saturating_add(whole.len()))?;
    }
    text(whole.replace(old, new))
}

/// A character without a counterpart stays, as in H2.
fn translate(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let mut pairs: Vec<_> = row.text(1).chars().zip(row.text(2).chars()).collect();
    pairs.sort_by_key(|pair| pair.0);
    pairs.dedup_by_key(|pair| pair.0);
    let swap = |old| pairs.binary_search_by_key(&old, |pair| pair.0).map_or(old, |at| pairs[at].1);
    text(row.text(0).chars().map(swap).collect::<String>())
}

fn soundex(name: &str) -> [char; 4] {
    const GROUPS: [&str; 6] = ["BFPV", "CGJKQSXZ", "DT", "L", "MN", "R"];
    let (mut code, mut filled, mut last) = (['0'; 4], 0, None);
    for letter in name.chars().filter(char::is_ascii_alphabetic) {
        let upper = letter.to_ascii_uppercase();
        let digit = GROUPS.iter().position(|group| group.contains(upper)).map(|group| char::from(b'1' + group as u8));
        let next = if filled == 0 { Some(letter) } else { digit.filter(|_| digit != last) };
        if let (Some(next), Some(place)) = (next, code.get_mut(filled)) {
            *place = next;
            filled += 1;
        }
        // A vowel parts two consonants of one group; these do not.
        if !matches!(upper, 'H' | 'W') {
            last = digit;
        }
    }
    code
}

/// The same pattern with a backslash as its escape, which is all that Arrow knows. NULL if it ends in its escape.
fn like_pattern(row: Row<'_>) -> Result<Datum<'_>, Error> {
    if row.text(1).chars().nth(1).is_some() {
        return Err(invalid("ESCAPE, which is one character", row.text(1)));
    }
    let (mut characters, escape) = (row.text(0).chars(), row.text(1).chars().next());
    let mut pattern = String::with_capacity(row.text(0).len());
    while let Some(first) = characters.next() {
        let is_escaped = Some(first) == escape;
        let Some(character) = (if is_escaped { characters.next() } else { Some(first) }) else {
            return Ok(Datum::Null);
        };
        if character == '\\' || is_escaped && matches!(character, '%' | '_') {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    text(pattern)
}
