//! Days and times in UTC, with names and weeks as in the locale en_US.

use chrono::{DateTime, Datelike, Days, NaiveDateTime};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::Datum;

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const DAY: i64 = 86_400 * SECOND;

pub(crate) const DAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
pub(crate) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

pub(crate) fn out_of_range() -> Error {
    ErrorKind::Other.says("Date out of range: functions work on the years from -262143 to 262142")
}

/// A date is its midnight, and a time is on the first day of 1970.
pub(crate) fn moment(value: &Datum) -> Result<NaiveDateTime, Error> {
    let micros = match *value {
        Datum::Date(date) => i64::from(date.day()).checked_mul(DAY),
        Datum::Time(micros) | Datum::Timestamp(micros) => Some(micros),
        _ => None,
    };
    micros.and_then(DateTime::from_timestamp_micros).map(|at| at.naive_utc()).ok_or_else(out_of_range)
}

pub(crate) fn micros(at: NaiveDateTime) -> i64 {
    at.and_utc().timestamp_micros()
}

/// Sunday is 0.
pub(crate) fn weekday(at: NaiveDateTime) -> u32 {
    at.weekday().num_days_from_sunday()
}

/// The year to which the week belongs, and its number. The first has the first of January in it.
pub(crate) fn week(at: NaiveDateTime) -> (i32, u32) {
    let saturday = at.checked_add_days(Days::new((6 - weekday(at)).into())).unwrap_or(at);
    (saturday.year(), saturday.ordinal0() / 7 + 1)
}
