//! Dates and times, in the forms of `java.sql`, and always in UTC: every node has to make the same key of a text.

use firesteel_binary::Value;
use jiff::SignedDuration;
use jiff::civil::{self, DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const NANOS_PER_MILLI: i128 = 1_000_000;
const MILLIS_PER_DAY: i64 = 86_400_000;
/// The last is how Ignite prints a `java.util.Date`.
const FORMATS: [&str; 3] = ["%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d", "%b %d, %Y, %I:%M:%S %p"];

pub(super) fn date(text: &str) -> Option<Value<'static>> {
    whole_millis(since_epoch(text)?).map(Value::Date)
}

pub(super) fn time(text: &str) -> Option<Value<'static>> {
    let time = Time::strptime("%H:%M:%S%.f", text).ok()?;
    whole_millis(time.duration_since(Time::midnight()).as_nanos()).map(Value::Time)
}

pub(super) fn timestamp(text: &str) -> Option<Value<'static>> {
    let nanos = since_epoch(text)?;
    let (millis, nanos) = (nanos.div_euclid(NANOS_PER_MILLI), nanos.rem_euclid(NANOS_PER_MILLI));
    Some(Value::Timestamp { millis: millis.try_into().ok()?, nanos: nanos.try_into().ok()? })
}

fn whole_millis(nanos: i128) -> Option<i64> {
    (nanos / NANOS_PER_MILLI).try_into().ok().filter(|_| nanos % NANOS_PER_MILLI == 0)
}

/// In nanoseconds. Also takes milliseconds since the epoch, and ISO 8601.
fn since_epoch(text: &str) -> Option<i128> {
    if let Ok(millis) = text.parse::<i64>() {
        return Some(i128::from(millis) * NANOS_PER_MILLI);
    }
    if let Some(civil) = FORMATS.iter().find_map(|format| DateTime::strptime(format, text).ok()) {
        return Some(civil.duration_since(EPOCH).as_nanos());
    }
    // In pieces, since jiff's own instants end a day before the year 9999 does.
    let pieces = Pieces::parse(text).ok()?;
    // We have no table of zones, so a zone's name is good only beside its offset.
    let offset = pieces.to_numeric_offset().or(pieces.time_zone_annotation().is_none().then_some(Offset::UTC))?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    Some((civil.duration_since(EPOCH) - SignedDuration::from_secs(offset.seconds().into())).as_nanos())
}

fn civil(millis: i64, nanos: i32) -> Option<DateTime> {
    let offset = SignedDuration::from_millis(millis) + SignedDuration::from_nanos(nanos.into());
    EPOCH.checked_add(offset).ok().filter(|civil| civil.year() > 0)
}

/// Outside the years 1 to 9999 this and the next give milliseconds since the epoch.
pub(super) fn show_date(millis: i64) -> String {
    match civil(millis, 0) {
        Some(civil) if civil.time() == Time::midnight() => civil.date().to_string(),
        _ => show_timestamp(millis, 0),
    }
}

pub(super) fn show_timestamp(millis: i64, nanos: i32) -> String {
    let Some(civil) = civil(millis, nanos) else { return millis.to_string() };
    format!("{} {}{}", civil.date(), civil.time(), if civil.subsec_nanosecond() == 0 { ".0" } else { "" })
}

/// Java may keep a date in a time too, and does not print it either.
pub(super) fn show_time(millis: i64) -> String {
    Time::midnight().wrapping_add(SignedDuration::from_millis(millis.rem_euclid(MILLIS_PER_DAY))).to_string()
}
