//! `TO_CHAR`, with Oracle's formats as H2 reads them in the locale en_US.

use chrono::{Datelike, NaiveDateTime, Timelike};
use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_rows::{Datum, Decimal};

use crate::calendar::{DAYS, MONTHS, moment, week, weekday};
use crate::row::{Row, invalid, text};

/// The longest format of a date or a number.
const MAX_FORMAT_BYTES: usize = 1000;

pub(crate) fn check_format(format: &str) -> Result<&str, Error> {
    match format.len() {
        ..=MAX_FORMAT_BYTES => Ok(format),
        _ => Err(invalid(&format!("a format, which has at most {MAX_FORMAT_BYTES} bytes"), format)),
    }
}

pub(crate) fn to_char(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let format = row.has(1).then(|| check_format(row.text(1))).transpose()?;
    let value = row.get(0);
    let written = match value.sql_type() {
        SqlType::Date | SqlType::Time | SqlType::Timestamp => {
            date(moment(value)?, format.unwrap_or("DD-MON-YY HH.MI.SS.FF PM"))
        }
        SqlType::Boolean | SqlType::Varchar | SqlType::Uuid | SqlType::Binary | SqlType::Other => {
            Some(value.to_string())
        }
        _ => match value.borrowed().convert(SqlType::Decimal.into())? {
            Datum::Decimal(value) => number(&value, format.unwrap_or("TM")),
            _ => None,
        },
    };
    text(written.ok_or_else(|| invalid("the format of TO_CHAR", row.text(1)))?)
}

/// Where one begins with another, the longer is first.
const DATE_WORDS: &str = "A.D. B.C. A.M. P.M. AD BC AM PM DL DS TS DDD DD DY DAY D J HH24 HH12 HH MI SSSSS SS \
    FF1 FF2 FF3 FF4 FF5 FF6 FF7 FF8 FF9 FF TZR TZD IW WW W Y,YYY SYYYY YYYY RRRR IYYY YYY IYY YY RR IY Y I \
    MONTH MON MM RM Q X FM FX";

fn date(at: NaiveDateTime, mut format: &str) -> Option<String> {
    let (mut out, mut pads) = (String::new(), true);
    while let Some(first) = format.chars().next() {
        let starts = |word: &&str| format.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        if let Some(word) = DATE_WORDS.split(' ').find(starts) {
            let (written, rest) = format.split_at(word.len());
            pads ^= word == "FM";
            out += &date_name(at, word, pads).map_or_else(|| date_number(at, word), |name| in_case_of(written, name));
            format = rest;
        } else if first == '"' {
            let (quoted, rest) = format[1..].split_once('"').unwrap_or((&format[1..], ""));
            out += quoted;
            format = rest;
        } else if "-/,.;: ".contains(first) {
            out.push(first);
            format = &format[1..];
        } else {
            return None;
        }
    }
    Some(out)
}

fn date_name(at: NaiveDateTime, word: &str, pads: bool) -> Option<String> {
    let (day, month) = (DAYS[weekday(at) as usize], MONTHS[at.month0() as usize]);
    let width = if pads { 9 } else { 0 };
    Some(match word {
        "A.D." | "B.C." => if at.year() > 0 { "A.d." } else { "B.c." }.into(),
        "AD" | "BC" => if at.year() > 0 { "Ad" } else { "Bc" }.into(),
        "A.M." | "P.M." => if at.hour() < 12 { "A.m." } else { "P.m." }.into(),
        "AM" | "PM" => if at.hour() < 12 { "Am" } else { "Pm" }.into(),
        "DY" => day[..3].into(),
        "DAY" => format!("{day:width$}"),
        "MON" => month[..3].into(),
        "MONTH" => format!("{month:width$}"),
        "RM" => roman(at.month().into()),
        _ => return None,
    })
}

/// `MON` gives JAN, `Mon` Jan, and `mon` jan.
fn in_case_of(word: &str, name: String) -> String {
    let mut capitals = word.chars().filter(char::is_ascii_alphabetic).map(|letter| letter.is_ascii_uppercase());
    match (capitals.next(), capitals.next()) {
        (Some(true), Some(false)) => name,
        (Some(true), _) => name.to_uppercase(),
        _ => name.to_lowercase(),
    }
}

fn date_number(at: NaiveDateTime, word: &str) -> String {
    let (year, iso_year) = (at.year().unsigned_abs(), at.iso_week().year().unsigned_abs());
    let width = word.len();
    let (value, width) = match word {
        "DL" => {
            let (day, month) = (DAYS[weekday(at) as usize], MONTHS[at.month0() as usize]);
            return format!("{day}, {month} {}, {year:04}", at.day());
        }
        "DS" => return format!("{:02}/{:02}/{year:04}", at.month(), at.day()),
        "TS" => return at.format("%-I:%M:%S %p").to_string(),
        "TZR" | "TZD" => return "UTC".into(),
        "X" => return ".".into(),
        "FM" | "FX" => return String::new(),
        "J" => return (at.num_days_from_ce() + 1_721_425).to_string(),
        "Y,YYY" if year >= 1000 => return format!("{},{:03}", year / 1000, year % 1000),
        "SYYYY" if at.year() < 0 => return format!("-{year:04}"),
        "Y,YYY" => (year, 1),
        "YYYY" | "RRRR" | "SYYYY" => (year, 4),
        "YYY" | "YY" | "RR" | "Y" => (year % 10_u32.pow(width as u32), width),
        "IYYY" | "IYY" | "IY" | "I" => (iso_year % 10_u32.pow(width as u32), width),
        "Q" => (at.quarter(), 1),
        "MM" => (at.month(), 2),
        "IW" => (at.iso_week().week(), 1),
        "WW" => (week(at).1, 1),
        "W" => (at.day0() / 7 + 1, 1),
        "DDD" => (at.ordinal(), 1),
        "DD" => (at.day(), 2),
        "D" => (weekday(at) + 1, 1),
        "HH24" => (at.hour(), 2),
        "HH12" | "HH" => (at.hour12().1, 2),
        "MI" => (at.minute(), 2),
        "SSSSS" => (at.num_seconds_from_midnight(), 1),
        "SS" => (at.second(), 2),
        _ => {
            let digits: u32 = word.trim_start_matches('F').parse().unwrap_or(9);
            (at.nanosecond() / 10_u32.pow(9 - digits), digits as usize)
        }
    };
    format!("{value:0width$}")
}

fn roman(mut number: i128) -> String {
    let values = [1000, 900, 500, 400, 100, 90, 50, 40, 10, 9, 5, 4, 1];
    let mut out = String::new();
    for (value, letters) in values.into_iter().zip("M CM D CD C XC L XL X IX V IV I".split(' ')) {
        out += &letters.repeat((number / value) as usize);
        number %= value;
    }
    out
}

fn number(value: &Decimal, format: &str) -> Option<String> {
    let upper = format.to_ascii_uppercase();
    let (picture, pads) = upper.strip_prefix("FM").map_or((upper.as_str(), true), |rest| (rest, false));
    let in_case = |written: String| if format.ends_with(char::is_lowercase) { written.to_lowercase() } else { written };
    let whole = value.rounded(0).unscaled_at(0);
    Some(match picture {
        "TM" | "TM9" => {
            let plain = value.to_string();
            if plain.starts_with("0.") { plain[1..].into() } else { plain }
        }
        "TME" => {
            let (mantissa, exponent) = scientific(value);
            format!("{mantissa}E{exponent:+03}")
        }
        "RN" => {
            let width = if pads { 15 } else { 0 };
            let written = whole.filter(|whole| (1..4000).contains(whole)).map_or_else(|| "#".repeat(15), roman);
            in_case(format!("{written:>width$}"))
        }
        _ if picture.ends_with('X') && picture.bytes().all(|it| b"0X".contains(&it)) => {
            let zeros = if picture.starts_with('0') { picture.len() } else { 0 };
            let width = if pads { picture.len() + 1 } else { 0 };
            let digits = whole.filter(|whole| *whole >= 0).map(|whole| format!("{whole:0zeros$X}"));
            let digits = digits.filter(|digits| digits.len() <= picture.len());
            digits.map_or_else(|| "#".repeat(picture.len() + 1), |digits| in_case(format!("{digits:>width$}")))
        }
        _ => by_picture(value, picture, pads)?,
    })
}

/// With one digit before the point.
fn scientific(value: &Decimal) -> (Decimal, i64) {
    let big = value.to_big();
    let exponent = big.digits() as i64 - i64::from(value.scale()) - 1;
    (shifted(value, -exponent), exponent)
}

fn shifted(value: &Decimal, places: i64) -> Decimal {
    let (unscaled, scale) = value.to_big().into_bigint_and_exponent();
    bigdecimal::BigDecimal::new(unscaled, scale - places).into()
}

/// A format of digits, such as `S9,990.00`.
fn by_picture(value: &Decimal, picture: &str, pads: bool) -> Option<String> {
    let suffix = ["MI", "PR", "S"].into_iter().find(|suffix| picture.ends_with(suffix)).unwrap_or("");
    let leads = picture.starts_with('S') && suffix.is_empty();
    let picture = &picture[usize::from(leads)..picture.len() - suffix.len()];
    let (picture, value, exponent) = match (picture.strip_suffix("EEEE"), picture.split_once('V')) {
        (Some(picture), _) => (picture, scientific(value).0, Some(scientific(value).1)),
        (_, Some((_, places))) => (picture, shifted(value, places.matches(['0', '9']).count() as i64), None),
        _ => (picture, value.clone(), None),
    };
    let picture = picture.replace(['B', 'V'], "").replace('D', ".").replace('G', ",");
    let (before, after) = picture.split_once('.').map_or((picture.as_str(), None), |(a, b)| (a, Some(b)));
    let places = after.map_or(0, str::len);
    if !before.bytes().all(|it| b"09,$CLU".contains(&it)) || !after.unwrap_or("").bytes().all(|it| b"09".contains(&it))
    {
        return None;
    }

    let plain = value.rounded(value.scale().clamp(0, places as i32)).to_string();
    let (is_negative, is_zero) = (plain.starts_with('-'), !plain.contains(|digit| ('1'..='9').contains(&digit)));
    let (whole, fraction) =
        plain.trim_start_matches('-').split_once('.').unwrap_or((plain.trim_start_matches('-'), ""));
    let mut digits = if fraction.is_empty() { whole } else { whole.trim_start_matches('0') }.to_owned();
    let zeros_from = before.find('0').filter(|_| exponent.is_none()).unwrap_or(usize::MAX);
    let (mut out, mut width) = (String::new(), picture.len() + 1);
    for (at, sign) in before.char_indices().rev() {
        match sign {
            '0' | '9' => out.extend(digits.pop().or((at >= zeros_from).then_some('0'))),
            ',' => out.extend((!digits.is_empty() || at > zeros_from).then_some(',')),
            'C' => (out, width) = (out + "DSU", width + 6),
            _ => (out, width) = (out + "$", width + if sign == '$' { 0 } else { 9 }),
        }
    }
    if !digits.is_empty() {
        return Some("#".repeat(picture.len() + 1));
    }
    let mut out: String = out.chars().rev().collect();
    if let Some(after) = after {
        out.extend([".", fraction]);
        out.extend(after[fraction.len()..].chars().filter(|place| pads || *place == '0').map(|_| '0'));
    }

    let blank = if pads { " " } else { "" };
    let sign = match (is_zero, is_negative) {
        (true, _) => "",
        (_, true) => "-",
        _ if leads || suffix == "S" => "+",
        _ => blank,
    };
    let signed = match suffix {
        "PR" if is_negative => format!("<{out}>"),
        "PR" => format!("{blank}{out}{blank}"),
        "" => format!("{sign}{out}"),
        _ => out + sign,
    };
    Some(match exponent {
        Some(exponent) => format!("{blank}{signed}E{exponent:+03}"),
        None if pads => format!("{signed:>width$}"),
        None => signed,
    })
}
