//! The dates and times for which Java has no type code, and which it serializes with Ignite's optimized marshaller.

use chrono::{Datelike, NaiveDate};
use firesteel_binary::{Reader, code, name_id, string_hash};
use firesteel_metadata::Metadata;

use crate::form::Form;
use crate::time::DAY_MICROS;
use crate::{Date, Datum};

/// How a class is serialized, its name, and a checksum of its fields.
struct Class(u8, &'static str, [u8; 2]);

const SQL_DATE: Class = Class(0x66, "java.sql.Date", [0x97, 0x66]);
/// It stands in for all of `java.time`, and a tag tells which.
const TIME_PROXY: Class = Class(0x65, "java.time.Ser", [0xB2, 0x48]);
const INSTANT: u8 = 2;
const LOCAL_DATE: u8 = 3;
const LOCAL_TIME: u8 = 4;
const LOCAL_DATE_TIME: u8 = 5;

/// The name of a class that SQL writes by its id. Clients register a name only when they write the class themselves, and
/// need it to read one.
pub fn written_class_name(metadata: &Metadata, id: i32) -> Option<&str> {
    let entities = metadata.caches.values().flat_map(|cache| &cache.config.query_entities);
    let mut declared = entities.flat_map(|entity| {
        entity.key_type.iter().chain(&entity.value_type).chain(entity.fields.iter().map(|field| &field.java_type))
    });
    let own = [SQL_DATE.1, TIME_PROXY.1].into_iter().find(|name| string_hash(name) == id);
    own.or_else(|| declared.find(|name| name_id(name) == id).map(String::as_str))
}

/// None for a value of any other class.
pub(crate) fn decode(value: &[u8]) -> Option<Datum<'static>> {
    let mut body = Reader::new(value.get(6..)?);
    let class = match body.i32().ok()? {
        0 => {
            let length = body.i16().ok()?.cast_unsigned();
            string_hash(str::from_utf8(body.take(length.into()).ok()?).ok()?)
        }
        id => id,
    };
    let _checksum = body.i16().ok()?;
    if class == string_hash(SQL_DATE.1) {
        return Date::of_instant(body.i64().ok()?).map(Datum::Date);
    }
    Some(match body.u8().ok().filter(|_| class == string_hash(TIME_PROXY.1))? {
        INSTANT => {
            let whole = body.i64().ok()?.checked_mul(1_000_000)?;
            Datum::Timestamp(whole.checked_add((body.i32().ok()? / 1000).into())?)
        }
        LOCAL_DATE => Datum::Date(read_date(&mut body)?),
        LOCAL_TIME => Datum::Time(read_time(&mut body)?),
        LOCAL_DATE_TIME => Datum::Timestamp(read_date(&mut body)?.midnight() * 1000 + read_time(&mut body)?),
        _ => return None,
    })
}

fn read_date(body: &mut Reader) -> Option<Date> {
    NaiveDate::from_ymd_opt(body.i32().ok()?, body.u8().ok()?.into(), body.u8().ok()?.into()).map(Date::of_calendar)
}

/// Hour, minute, second and nanoseconds. A part is inverted if all after it are zero, and those are left out.
fn read_time(body: &mut Reader) -> Option<i64> {
    let mut micros = 0;
    let is_short = [3_600_000_000, 60_000_000, 1_000_000].iter().find_map(|unit| {
        let Ok(part) = body.u8().map(u8::cast_signed) else { return Some(false) };
        micros += unit * i64::from(if part < 0 { !part } else { part });
        (part < 0).then_some(true)
    });
    if is_short != Some(true) {
        micros += i64::from(body.i32().ok()? / 1000);
    }
    (0..DAY_MICROS).contains(&micros).then_some(micros)
}

fn write_date(out: &mut Vec<u8>, date: Date) -> Option<()> {
    let date = date.calendar()?;
    out.extend_from_slice(&date.year().to_le_bytes());
    out.extend_from_slice(&[date.month() as u8, date.day() as u8]);
    Some(())
}

fn write_time(out: &mut Vec<u8>, mut micros: i64) {
    for unit in [3_600_000_000, 60_000_000, 1_000_000] {
        let part = (micros / unit) as u8;
        micros %= unit;
        if micros == 0 {
            return out.push(!part);
        }
        out.push(part);
    }
    out.extend_from_slice(&(micros as i32 * 1000).to_le_bytes());
}

/// Appends a datum of the form's type. None if Java's class cannot hold it.
pub(crate) fn encode(out: &mut Vec<u8>, form: Form, datum: &Datum) -> Option<()> {
    let Class(kind, name, checksum) = if form == Form::SqlDate { SQL_DATE } else { TIME_PROXY };
    out.extend_from_slice(&[code::OPTIMIZED, 0, 0, 0, 0]);
    let start = out.len();
    out.push(kind);
    out.extend_from_slice(&string_hash(name).to_le_bytes());
    out.extend_from_slice(&checksum);
    match (form, datum) {
        (Form::SqlDate, Datum::Date(date)) => {
            out.extend_from_slice(&date.sent().unwrap_or(date.everywhere()).to_le_bytes());
        }
        (Form::LocalDate, Datum::Date(date)) => {
            out.push(LOCAL_DATE);
            write_date(out, *date)?;
        }
        (Form::LocalTime, Datum::Time(micros)) => {
            out.push(LOCAL_TIME);
            write_time(out, *micros);
        }
        (Form::LocalDateTime, Datum::Timestamp(micros)) => {
            out.push(LOCAL_DATE_TIME);
            write_date(out, Date::new(micros.div_euclid(DAY_MICROS) as i32))?;
            write_time(out, micros.rem_euclid(DAY_MICROS));
        }
        (Form::Instant, Datum::Timestamp(micros)) => {
            out.push(INSTANT);
            out.extend_from_slice(&micros.div_euclid(1_000_000).to_le_bytes());
            out.extend_from_slice(&(micros.rem_euclid(1_000_000) as i32 * 1000).to_le_bytes());
        }
        _ => return None,
    }
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    Some(())
}
