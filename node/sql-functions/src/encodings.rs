//! Text in other notations: hexadecimal, UTF-8, Java's escapes, and XML.

use std::fmt::Write;

use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_rows::Datum;
use sha2::{Digest, Sha256};

use crate::function::{BOOLEAN, BYTES, Function, INT, TEXT};
use crate::row::{Row, check_size, invalid, text};
use crate::strings::string;

/// A function is not interrupted when its query is cancelled, so it must not take long.
const MAX_HASH_ROUNDS: usize = 10_000;

pub(crate) static FUNCTIONS: &[Function] = &[
    string("RAWTOHEX", &[TEXT], |row| escape_units(row.text(0), |unit, out| write!(out, "{unit:04x}"))),
    string("HEXTORAW", &[TEXT], |row| {
        let units: Option<Vec<_>> = row.text(0).as_bytes().chunks(4).map(|digits| unit(digits, 4, 16)).collect();
        text(String::from_utf16_lossy(&units.ok_or_else(|| invalid("groups of four hexadecimal digits", row.text(0)))?))
    }),
    Function::rows("STRINGTOUTF8", &[TEXT], SqlType::Binary, |row| Ok(Datum::Binary(row.text(0).as_bytes().into()))),
    string("UTF8TOSTRING", &[BYTES], |row| text(String::from_utf8_lossy(row.bytes(0)))),
    string("STRINGENCODE", &[TEXT], |row| {
        escape_units(row.text(0), |unit, out| match ESCAPES[1..].iter().find(|(_, meant)| u16::from(*meant) == unit) {
            Some((letter, _)) => write!(out, "\\{}", char::from(*letter)),
            None if (0x20..0x80).contains(&unit) => out.write_char(char::from(unit as u8)),
            None => write!(out, "\\u{unit:04x}"),
        })
    }),
    string("STRINGDECODE", &[TEXT], |row| {
        text(unescape(row.text(0)).ok_or_else(|| invalid("a string with Java's escapes", row.text(0)))?)
    }),
    Function::rows("HASH", &[TEXT, BYTES, INT], SqlType::Binary, hash),
    string("XMLSTARTDOC", &[], |_| text("<?xml version=\"1.0\"?>\n")),
    string("XMLTEXT", &[TEXT, BOOLEAN], |row| text(xml_text(row.text(0), row.is_true(1))?)).optional(1),
    string("XMLATTR", &[TEXT; 2], |row| text(format!(" {}=\"{}\"", row.text(0), xml_text(row.text(1), false)?))),
    string("XMLNODE", &[TEXT, TEXT, TEXT, BOOLEAN], xml_node).optional(3).seeing_nulls(),
    string("XMLCOMMENT", &[TEXT], |row| match row.text(0).replace("--", "- -").replace("--", "- -") {
        lines if lines.contains('\n') => text(format!("<!--\n{}-->\n", indent(&lines)?)),
        line => text(format!("<!-- {line} -->\n")),
    }),
    string("XMLCDATA", &[TEXT], |row| match row.text(0) {
        data if data.contains("]]>") => text(xml_text(data, false)?),
        data => text(format!("<![CDATA[{data}]]>{}", if data.ends_with('\n') { "\n" } else { "" })),
    }),
];

/// What follows a backslash, and what the two mean. H2 reads the first but does not write it.
const ESCAPES: [(u8, u8); 7] =
    [(b'b', 8), (b't', b'\t'), (b'n', b'\n'), (b'f', 12), (b'r', b'\r'), (b'"', b'"'), (b'\\', b'\\')];

fn escape_units(plain: &str, write: fn(u16, &mut String) -> std::fmt::Result) -> Result<Datum<'static>, Error> {
    let mut out = String::new();
    for unit in plain.encode_utf16() {
        let _ = write(unit, &mut out);
        check_size(out.len())?;
    }
    text(out)
}

/// The UTF-16 unit that the first `count` digits spell.
fn unit(digits: &[u8], count: usize, radix: u32) -> Option<u16> {
    let mut digits = digits.get(..count)?.iter().map(|digit| char::from(*digit).to_digit(radix));
    digits.try_fold(0, |unit, digit| Some(unit * radix as u16 + digit? as u16))
}

fn unescape(mut rest: &str) -> Option<String> {
    let mut units = Vec::new();
    while let Some((plain, escape)) = rest.split_once('\\') {
        let (meant, length) = match *escape.as_bytes().first()? {
            b'u' => (unit(&escape.as_bytes()[1..], 4, 16)?, 5),
            b'0'..=b'9' => (unit(escape.as_bytes(), 3, 8)?, 3),
            sign @ (b'#' | b'=' | b':') => (sign.into(), 1),
            letter => (ESCAPES.iter().find(|(known, _)| *known == letter)?.1.into(), 1),
        };
        units.extend(plain.encode_utf16().chain([meant]));
        rest = &escape[length..];
    }
    Some(String::from_utf16_lossy(&units) + rest)
}

fn hash(row: Row<'_>) -> Result<Datum<'_>, Error> {
    if !row.text(0).eq_ignore_ascii_case("SHA256") {
        return Err(invalid("the algorithm of HASH, which is SHA256", row.text(0)));
    } else if row.count(2) > MAX_HASH_ROUNDS {
        return Err(invalid(&format!("the iterations of HASH, which are at most {MAX_HASH_ROUNDS}"), row.int(2)));
    }
    Ok(Datum::Binary((0..row.count(2)).fold(row.bytes(1).to_vec(), |bytes, _| Sha256::digest(bytes).to_vec()).into()))
}

fn xml_text(plain: &str, escapes_lines: bool) -> Result<String, Error> {
    let mut out = String::new();
    for character in plain.chars() {
        match character {
            '<' => out += "&lt;",
            '>' => out += "&gt;",
            '&' => out += "&amp;",
            '\'' => out += "&#39;",
            '"' => out += "&quot;",
            '\r' | '\n' if !escapes_lines => out.push(character),
            '\t' | ' '..='\x7f' => out.push(character),
            _ => out += &format!("&#x{:x};", u32::from(character)),
        }
        check_size(out.len())?;
    }
    Ok(out)
}

fn xml_node(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let (name, attributes, content) = (row.text(0), row.text(1), row.text(2));
    if !row.has(0) {
        Ok(Datum::Null)
    } else if !row.has(2) {
        text(format!("<{name}{attributes}/>\n"))
    } else if content.contains('\n') && (row.0.len() < 4 || row.is_true(3)) {
        text(format!("<{name}{attributes}>\n{}</{name}>\n", indent(content)?))
    } else {
        check_size(2 * name.len() + content.len())?;
        text(format!("<{name}{attributes}>{content}</{name}>\n"))
    }
}

fn indent(lines: &str) -> Result<String, Error> {
    let mut out = String::new();
    for line in lines.split_terminator('\n') {
        out.extend(["    ", line, "\n"]);
        check_size(out.len())?;
    }
    Ok(out)
}
