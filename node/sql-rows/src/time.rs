//! Days and times: which day an instant stands for, and their text.

use std::fmt;

use chrono::{DateTime, NaiveDate, NaiveTime, Timelike};
use serde::{Deserialize, Serialize};

pub(crate) const DAY_MILLIS: i64 = 24 * HOUR_MILLIS;
pub(crate) const DAY_MICROS: i64 = 1000 * DAY_MILLIS;
const HOUR_MILLIS: i64 = 3_600_000;
/// 1972-01-08. Ever since, every zone has been a whole number of quarter hours from UTC.
const QUARTER_HOURS_SINCE: i64 = 737 * DAY_MILLIS;

/// A day. One that a client sent also remembers the instant as which it came, and is that instant as a TIMESTAMP.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Date {
    day: i32,
    /// From midnight in UTC.
    sent_millis: Option<i32>,
}

impl Date {
    /// From days since the epoch.
    #[inline]
    pub fn new(day: i32) -> Self {
        Self { day, sent_millis: None }
    }

    /// The day on which an instant is midnight in a zone from -10:00 to just under +14:00, or else its day in UTC.
    #[inline]
    pub(crate) fn of_instant(millis: i64) -> Option<Self> {
        let shift = if is_some_midnight(millis) { 14 * HOUR_MILLIS - 1 } else { 0 };
        let day = i32::try_from(millis.checked_add(shift)?.div_euclid(DAY_MILLIS)).ok()?;
        Some(Self { day, sent_millis: Some((millis - i64::from(day) * DAY_MILLIS) as i32) })
    }

    #[inline]
    pub fn day(self) -> i32 {
        self.day
    }

    /// The milliseconds since the epoch as which a client sent it.
    pub fn sent(self) -> Option<i64> {
        self.sent_millis.map(|millis| self.midnight() + i64::from(millis))
    }

    /// In UTC, as milliseconds since the epoch.
    pub(crate) fn midnight(self) -> i64 {
        i64::from(self.day) * DAY_MILLIS
    }

    /// 10:00 in UTC, which is on this day in all those zones.
    pub(crate) fn everywhere(self) -> i64 {
        self.midnight() + 10 * HOUR_MILLIS
    }

    pub(crate) fn of_calendar(date: NaiveDate) -> Self {
        Self::new(date.to_epoch_days())
    }

    pub(crate) fn calendar(self) -> Option<NaiveDate> {
        NaiveDate::from_epoch_days(self.day)
    }
}

#[inline]
pub(crate) fn is_some_midnight(millis: i64) -> bool {
    if millis < QUARTER_HOURS_SINCE { millis % 1000 == 0 } else { millis % (HOUR_MILLIS / 4) == 0 }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.calendar() {
            Some(date) => date.fmt(f),
            None => write!(f, "day {}", self.day),
        }
    }
}

/// Writes a time of day, with a fraction if it has one.
pub(crate) fn write_time(f: &mut fmt::Formatter, micros: i64) -> fmt::Result {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    write!(f, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if fraction == 0 { Ok(()) } else { f.write_str(format!(".{fraction:06}").trim_end_matches('0')) }
}

/// Microseconds since midnight, from `10:30`, `10:30:15` or `10:30:15.25`.
pub(crate) fn parse_time(text: &str) -> Option<i64> {
    let time = ["%H:%M:%S%.f", "%H:%M"].iter().find_map(|format| NaiveTime::parse_from_str(text, format).ok())?;
    // There are no leap seconds.
    let micros = Some(time.nanosecond() / 1000).filter(|micros| *micros < 1_000_000)?;
    Some(i64::from(time.num_seconds_from_midnight()) * 1_000_000 + i64::from(micros))
}

/// Microseconds since the epoch, from a date that may be followed by a time, and that by `Z` or an offset.
pub(crate) fn parse_timestamp(text: &str) -> Option<i64> {
    let (date, rest) = NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok()?;
    let midnight = Date::of_calendar(date).midnight() * 1000;
    if rest.is_empty() {
        return Some(midnight);
    }
    let rest = rest.strip_prefix([' ', 'T'])?;
    let (time, zone) = rest.split_at(rest.find(['Z', '+', '-']).unwrap_or(rest.len()));
    let offset = match zone {
        "" => 0,
        _ => DateTime::parse_from_str(&format!("1970-01-01 00:00 {zone}"), "%F %R %#z").ok()?.timestamp_micros(),
    };
    Some(midnight + parse_time(time.trim())? + offset)
}
