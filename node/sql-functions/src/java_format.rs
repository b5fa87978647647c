//! `FORMATDATETIME` and `PARSEDATETIME`, with the patterns of Java's `SimpleDateFormat` in English.

use chrono::{Datelike, FixedOffset, NaiveDate, NaiveDateTime, Offset, TimeDelta, TimeZone, Timelike, Utc};
use chrono_tz::Tz;
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::Datum;

use crate::calendar::{DAYS, MONTHS, micros, moment, week, weekday};
use crate::row::{Row, invalid, text};
use crate::to_char::check_format;

enum Piece {
    Sign(char),
    /// A letter, and how often it is repeated.
    Field(char, usize),
}

/// The pattern and the zone of a call.
fn settings(row: Row) -> Result<(Vec<Piece>, Zone), Error> {
    if row.has(2) && !row.text(2).split(['_', '-']).next().is_some_and(|language| language.eq_ignore_ascii_case("en")) {
        return Err(
            ErrorKind::Unsupported.says(format!("The locale \"{:.100}\" is not supported, only English", row.text(2)))
        );
    }
    let zone = Zone::named(if row.has(3) { row.text(3) } else { "UTC" });
    let pieces = pieces(check_format(row.text(1))?).ok_or_else(|| invalid("the pattern of a date", row.text(1)))?;
    Ok((pieces, zone.ok_or_else(|| invalid("a time zone", row.text(3)))?))
}

fn pieces(pattern: &str) -> Option<Vec<Piece>> {
    let (mut pieces, mut characters, mut quoted) = (Vec::new(), pattern.chars().peekable(), false);
    while let Some(character) = characters.next() {
        if character == '\'' && characters.next_if_eq(&'\'').is_none() {
            quoted = !quoted;
        } else if quoted || !character.is_ascii_alphabetic() {
            pieces.push(Piece::Sign(character));
        } else if "GyYMLwWDdFEuaHkKhmsSzZX".contains(character) {
            pieces.push(Piece::Field(character, 1 + std::iter::from_fn(|| characters.next_if_eq(&character)).count()));
        } else {
            return None;
        }
    }
    (!quoted).then_some(pieces)
}

#[derive(Clone, Copy)]
enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

impl Zone {
    /// `Europe/Paris`, `GMT+1`, `+01:00`, `-0800` or `Z`.
    fn named(name: &str) -> Option<Self> {
        let offset = if name == "Z" { "+0" } else { name.strip_prefix("GMT").unwrap_or(name) };
        let Some(digits) = offset.strip_prefix(['+', '-']).filter(|digits| digits.is_ascii()) else {
            return name.parse().ok().map(Self::Named);
        };
        let unparted = || digits.split_at(if digits.len() > 2 { digits.len() - 2 } else { digits.len() });
        let (hours, minutes) = digits.split_once(':').unwrap_or_else(unparted);
        let minutes =
            if minutes.is_empty() { 0 } else { minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)? };
        let seconds = (i32::from(hours.parse::<u8>().ok()?) * 60 + i32::from(minutes)) * 60;
        FixedOffset::east_opt(if offset.starts_with('-') { -seconds } else { seconds }).map(Self::Fixed)
    }

    fn offset_at(self, instant: NaiveDateTime) -> FixedOffset {
        match self {
            Self::Named(zone) => zone.offset_from_utc_datetime(&instant).fix(),
            Self::Fixed(offset) => offset,
        }
    }

    /// As in Java, a time that comes twice is the later, and one that is skipped has the offset from before.
    fn instant_of(self, local: NaiveDateTime) -> Option<NaiveDateTime> {
        match self {
            Self::Named(zone) if let Some(known) = zone.from_local_datetime(&local).latest() => Some(known.naive_utc()),
            _ => local.checked_sub_offset(self.offset_at(local.checked_sub_signed(TimeDelta::days(1))?)),
        }
    }
}

pub(crate) fn format(row: Row<'_>) -> Result<Datum<'_>, Error> {
    if !row.has(0) || !row.has(1) {
        return Ok(Datum::Null);
    }
    let (instant, (pieces, zone)) = (moment(row.get(0))?, settings(row)?);
    let offset = zone.offset_at(instant);
    let at = instant.checked_add_offset(offset).ok_or_else(|| invalid("a time in that zone", instant))?;
    let mut out = String::new();
    for piece in pieces {
        let name = |name: &'static str, count| if count < 4 { &name[..3] } else { name };
        match piece {
            Piece::Sign(sign) => out.push(sign),
            Piece::Field('G', _) => out += if at.year() > 0 { "AD" } else { "BC" },
            Piece::Field('a', _) => out += if at.hour() < 12 { "AM" } else { "PM" },
            Piece::Field('E', count) => out += name(DAYS[weekday(at) as usize], count),
            Piece::Field('M' | 'L', count @ 3..) => out += name(MONTHS[at.month0() as usize], count),
            Piece::Field('z', 4..) => {
                return Err(ErrorKind::Unsupported.says("The long name of a zone (zzzz) is not supported"));
            }
            Piece::Field('z', _) => match zone {
                Zone::Named(zone) => out += &zone.offset_from_utc_datetime(&instant).to_string(),
                Zone::Fixed(offset) => out += &format!("GMT{offset}"),
            },
            Piece::Field('X', _) if offset.local_minus_utc() == 0 => out.push('Z'),
            Piece::Field('X', 1) => out += &offset.to_string()[..3],
            Piece::Field('X', 3..) => out += &offset.to_string()[..6],
            Piece::Field('X' | 'Z', _) => out += &offset.to_string()[..6].replace(':', ""),
            Piece::Field(letter @ ('y' | 'Y'), 2) => out += &format!("{:02}", field(at, letter) % 100),
            Piece::Field(letter, count) => out += &format!("{:0count$}", field(at, letter)),
        }
    }
    text(out)
}

fn field(at: NaiveDateTime, letter: char) -> u32 {
    match letter {
        'y' => at.year_ce().1,
        'Y' => week(at).0.unsigned_abs(),
        'M' | 'L' => at.month(),
        'w' => week(at).1,
        'W' => (at.day0() + 6 - weekday(at)) / 7 + 1,
        'D' => at.ordinal(),
        'd' => at.day(),
        'F' => at.day0() / 7 + 1,
        'u' => at.weekday().number_from_monday(),
        'H' => at.hour(),
        'k' => (at.hour() + 23) % 24 + 1,
        'K' => at.hour() % 12,
        'h' => at.hour12().1,
        'm' => at.minute(),
        's' => at.second(),
        _ => at.nanosecond() / 1_000_000,
    }
}

pub(crate) fn parse(row: Row<'_>) -> Result<Datum<'_>, Error> {
    if !row.has(0) || !row.has(1) {
        return Ok(Datum::Null);
    }
    let (pieces, zone) = settings(row)?;
    if pieces.iter().any(|piece| matches!(piece, Piece::Field('Y' | 'w' | 'W' | 'F', _))) {
        return Err(ErrorKind::Unsupported.says("PARSEDATETIME does not read weeks (Y, w, W, F). The year is y"));
    }
    let instant = read(row.text(0), &pieces, zone).ok_or_else(|| {
        ErrorKind::Conversion.says(format!("Error parsing \"{:.100}\" as \"{}\"", row.text(0), row.text(1)))
    })?;
    Ok(Datum::Timestamp(micros(instant)))
}

/// As in Java, text may follow the last piece. Unlike there, a 30th of February is no date.
fn read(mut rest: &str, pieces: &[Piece], mut zone: Zone) -> Option<NaiveDateTime> {
    let (mut year, mut month, mut day, mut day_of_year) = (1970, 1, 1, None);
    let (mut hour, mut half_day_hour, mut minute, mut second, mut milli) = (None, 0, 0, 0, 0);
    let (mut afternoon, mut common_era) = (false, true);
    for (n, piece) in pieces.iter().enumerate() {
        match *piece {
            Piece::Sign(sign) => rest = rest.strip_prefix(sign)?,
            Piece::Field('G', _) => common_era = take_name(&mut rest, &["BC", "AD"])? == 1,
            Piece::Field('a', _) => afternoon = take_name(&mut rest, &["AM", "PM"])? == 1,
            Piece::Field('E', _) => drop(take_name(&mut rest, &DAYS)?),
            Piece::Field('M' | 'L', 3..) => month = take_name(&mut rest, &MONTHS)? + 1,
            Piece::Field('z' | 'Z' | 'X', _) => {
                let end = rest.find(|it: char| !it.is_ascii_alphanumeric() && !"+-:/_".contains(it));
                let (name, after) = rest.split_at(end.unwrap_or(rest.len()));
                (zone, rest) = (Zone::named(name)?, after);
            }
            Piece::Field(letter, count) => {
                // The count matters only where another field follows at once.
                let is_crowded = matches!(pieces.get(n + 1), Some(Piece::Field(..)));
                rest = rest.trim_start_matches(' ');
                let digits =
                    rest.bytes().take(if is_crowded { count } else { 9 }).take_while(u8::is_ascii_digit).count();
                let number: u32 = rest[..digits].parse().ok()?;
                rest = &rest[digits..];
                match letter {
                    'y' if count <= 2 && digits == 2 => {
                        let earliest = Utc::now().year() - 80;
                        year = earliest + (number as i32 - earliest).rem_euclid(100);
                    }
                    'y' => year = i32::try_from(number).ok()?,
                    'M' | 'L' => month = number,
                    'd' => day = number,
                    'D' => day_of_year = Some(number),
                    'H' => hour = Some(number),
                    'k' => hour = Some(if number == 24 { 0 } else { number }),
                    'h' | 'K' => half_day_hour = if number == 12 && letter == 'h' { 0 } else { number },
                    'm' => minute = number,
                    's' => second = number,
                    'S' => milli = Some(number).filter(|milli| *milli < 1000)?,
                    _ => {}
                }
            }
        }
    }
    let year = if common_era { year } else { 1 - year };
    let date =
        day_of_year.map_or(NaiveDate::from_ymd_opt(year, month, day), |day| NaiveDate::from_yo_opt(year, day))?;
    let hour = hour.unwrap_or(half_day_hour.saturating_add(if afternoon { 12 } else { 0 }));
    zone.instant_of(date.and_hms_milli_opt(hour, minute, second, milli)?)
}

/// Takes one of the names, or its first three letters, and gives its position.
fn take_name(rest: &mut &str, names: &[&str]) -> Option<u32> {
    let spellings = (0..).zip(names).flat_map(|(n, name)| [(n, *name), (n, &name[..name.len().min(3)])]);
    let mut found =
        spellings.filter(|(_, name)| rest.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name)));
    let (n, name) = found.next()?;
    *rest = &rest[name.len()..];
    Some(n)
}
