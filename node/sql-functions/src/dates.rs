//! Date and time functions.

use chrono::{Datelike, Days, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, lit};
use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_rows::{Date, Datum, Decimal};

use crate::calendar::{DAY, DAYS, MONTHS, SECOND, micros, moment, out_of_range, week, weekday};
use crate::convert::{constant, convert, convert_to, type_of};
use crate::function::{Body, Function, Gives, INT, LONG, TEXT, Takes::Moment};
use crate::java_format;
use crate::registry::apply;
use crate::row::{Row, RowBody, invalid, text};
use crate::types::TIMESTAMP;

const fn field(names: &'static str, body: RowBody) -> Function {
    Function::rows(names, &[Moment], SqlType::Int, body)
}

const fn now(names: &'static str, takes: &'static [crate::function::Takes]) -> Function {
    Function::new(names, takes, Gives::Only(SqlType::Timestamp), Body::Now).optional(takes.len())
}

pub(crate) static FUNCTIONS: &[Function] = &[
    now("CURRENT_TIMESTAMP NOW LOCALTIMESTAMP SYSTIMESTAMP", &[INT]),
    now("CURRENT_DATE CURDATE SYSDATE TODAY GETDATE", &[]),
    now("CURRENT_TIME CURTIME LOCALTIME SYSTIME", &[]),
    Function::alike("round_timestamp", &[Moment, INT], |row| {
        let places = u32::try_from(row.int(1)).map_err(|_| invalid("the precision of a timestamp", row.int(1)))?;
        let step = 10_i64.pow(6_u32.saturating_sub(places));
        Ok(Datum::Timestamp((micros(moment(row.get(0))?) + step / 2).div_euclid(step) * step))
    }),
    field("YEAR", |row| part(Unit::Year, row.get(0))),
    field("QUARTER", |row| part(Unit::Quarter, row.get(0))),
    field("MONTH", |row| part(Unit::Month, row.get(0))),
    field("WEEK", |row| part(Unit::Week, row.get(0))),
    field("DAY_OF_MONTH DAYOFMONTH DAY", |row| part(Unit::Day, row.get(0))),
    field("DAY_OF_WEEK DAYOFWEEK", |row| part(Unit::DayOfWeek, row.get(0))),
    field("DAY_OF_YEAR DAYOFYEAR", |row| part(Unit::DayOfYear, row.get(0))),
    field("HOUR", |row| part(Unit::Hour, row.get(0))),
    field("MINUTE", |row| part(Unit::Minute, row.get(0))),
    field("SECOND", |row| part(Unit::Second, row.get(0))),
    field("ISO_YEAR", |row| Ok(Datum::Int(moment(row.get(0))?.iso_week().year()))),
    field("ISO_WEEK", |row| part(Unit::IsoWeek, row.get(0))),
    field("ISO_DAY_OF_WEEK", |row| part(Unit::IsoDayOfWeek, row.get(0))),
    Function::rows("EXTRACT", &[TEXT, Moment], SqlType::Int, |row| part(Unit::named(row.text(0))?, row.get(1))),
    Function::rows("epoch", &[Moment], SqlType::Decimal, |row| {
        Ok(Datum::Decimal(Decimal::new(micros(moment(row.get(0))?).into(), 6)))
    }),
    Function::rows("DAYNAME", &[Moment], SqlType::Varchar, |row| text(DAYS[weekday(moment(row.get(0))?) as usize])),
    Function::rows("MONTHNAME", &[Moment], SqlType::Varchar, |row| text(MONTHS[moment(row.get(0))?.month0() as usize])),
    Function::new(
        "DATEADD TIMESTAMPADD",
        &[TEXT, LONG, Moment],
        Gives::Derived(|types| types[2].clone()),
        Body::Rows(|row| add(Unit::named(row.text(0))?, row.int(1), row.get(2))),
    ),
    Function::alike("ADD_MONTHS", &[Moment, INT], |row| add(Unit::Month, row.int(1), row.get(0))),
    Function::rows("DATEDIFF TIMESTAMPDIFF", &[TEXT, Moment, Moment], SqlType::BigInt, difference),
    Function::rows("DATE_TRUNC", &[TEXT, Moment], SqlType::Timestamp, truncate),
    Function::rows("FORMATDATETIME", &[Moment, TEXT, TEXT, TEXT], SqlType::Varchar, java_format::format)
        .optional(2)
        .seeing_nulls(),
    Function::rows("PARSEDATETIME", &[TEXT; 4], SqlType::Timestamp, java_format::parse).optional(2).seeing_nulls(),
];

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Unit {
    Year,
    Quarter,
    Month,
    Week,
    IsoWeek,
    Day,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    Hour,
    Minute,
    Second,
    Epoch,
    Millisecond,
    Microsecond,
    Nanosecond,
}

impl Unit {
    fn named(name: &str) -> Result<Self, Error> {
        Self::spelled(name)
            .or_else(|| Self::spelled(&name.to_uppercase()))
            .ok_or_else(|| invalid("a date's part", name))
    }

    fn spelled(name: &str) -> Option<Self> {
        Some(match name.strip_prefix("SQL_TSI_").unwrap_or(name) {
            "YEAR" | "YYYY" | "YY" => Self::Year,
            "QUARTER" => Self::Quarter,
            "MONTH" | "MM" | "M" => Self::Month,
            "WEEK" | "WW" | "WK" => Self::Week,
            "ISO_WEEK" => Self::IsoWeek,
            "DAY" | "DD" | "D" => Self::Day,
            "DAY_OF_WEEK" | "DAYOFWEEK" | "DOW" => Self::DayOfWeek,
            "ISO_DAY_OF_WEEK" => Self::IsoDayOfWeek,
            "DAY_OF_YEAR" | "DAYOFYEAR" | "DOY" | "DY" => Self::DayOfYear,
            "HOUR" | "HH" => Self::Hour,
            "MINUTE" | "MI" | "N" => Self::Minute,
            "SECOND" | "SS" | "S" => Self::Second,
            "EPOCH" => Self::Epoch,
            "MILLISECOND" | "MILLISECONDS" | "MS" => Self::Millisecond,
            "MICROSECOND" | "MICROSECONDS" | "MCS" => Self::Microsecond,
            "NANOSECOND" | "NS" => Self::Nanosecond,
            _ => return None,
        })
    }

    fn is_of_time(self) -> bool {
        self >= Self::Hour
    }

    fn span(self) -> Span {
        let nanos = |micros: i64| Span::Nanos(i128::from(micros) * 1000);
        match self {
            Self::Year => Span::Months(12),
            Self::Quarter => Span::Months(3),
            Self::Month => Span::Months(1),
            Self::Week | Self::IsoWeek => nanos(7 * DAY),
            Self::Day | Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear => nanos(DAY),
            Self::Hour => nanos(3600 * SECOND),
            Self::Minute => nanos(60 * SECOND),
            Self::Second | Self::Epoch => nanos(SECOND),
            Self::Millisecond => nanos(1000),
            Self::Microsecond => nanos(1),
            Self::Nanosecond => Span::Nanos(1),
        }
    }

    /// How many of its boundaries lie between a fixed point and that time.
    fn boundaries(self, at: NaiveDateTime) -> i128 {
        // The epoch was a Thursday.
        let lead = match self {
            Self::Week => 4 * DAY,
            Self::IsoWeek => 3 * DAY,
            _ => 0,
        };
        match self.span() {
            Span::Months(months) => (i64::from(at.year()) * 12 + i64::from(at.month0())).div_euclid(months).into(),
            Span::Nanos(nanos) => (i128::from(micros(at) + lead) * 1000).div_euclid(nanos),
        }
    }
}

enum Span {
    Months(i64),
    Nanos(i128),
}

pub(crate) fn plan(name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr, Error> {
    let unit = match arguments.first().and_then(|unit| constant(unit, &DataType::Utf8)) {
        Some(Datum::Varchar(unit)) => Some(Unit::named(&unit)?),
        _ => None,
    };
    let now = || apply("CURRENT_TIMESTAMP", Vec::new());
    match name {
        "CURRENT_DATE" => convert_to(now()?, SqlType::Date, schema),
        "CURRENT_TIME" => convert_to(now()?, SqlType::Time, schema),
        "CURRENT_TIMESTAMP" => apply("round_timestamp", vec![now()?, arguments.pop().unwrap_or_else(|| lit(6))]),
        "EXTRACT" if unit == Some(Unit::Epoch) => apply("epoch", arguments.split_off(1)),
        "DATEADD" if unit.is_none_or(Unit::is_of_time) && type_of(&arguments[2], schema)? == DataType::Date32 => {
            let day = arguments.remove(2);
            arguments.push(convert(day, &TIMESTAMP, schema)?);
            apply(name, arguments)
        }
        _ => apply(name, arguments),
    }
}

fn part(unit: Unit, value: &Datum) -> Result<Datum<'static>, Error> {
    let at = moment(value)?;
    Ok(Datum::Int(match unit {
        Unit::Year => return Ok(Datum::Int(at.year())),
        Unit::Epoch => return Ok(Datum::BigInt(at.and_utc().timestamp())),
        Unit::Quarter => at.quarter(),
        Unit::Month => at.month(),
        Unit::Week => week(at).1,
        Unit::IsoWeek => at.iso_week().week(),
        Unit::Day => at.day(),
        Unit::DayOfWeek => weekday(at) + 1,
        Unit::IsoDayOfWeek => at.weekday().number_from_monday(),
        Unit::DayOfYear => at.ordinal(),
        Unit::Hour => at.hour(),
        Unit::Minute => at.minute(),
        Unit::Second => at.second(),
        Unit::Millisecond => at.nanosecond() / 1_000_000,
        Unit::Microsecond => at.nanosecond() / 1000,
        Unit::Nanosecond => at.nanosecond(),
    } as i32))
}

/// Gives a value of the same type. A time wraps around midnight.
fn add(unit: Unit, count: i64, value: &Datum) -> Result<Datum<'static>, Error> {
    if matches!(value, Datum::Time(_)) && !unit.is_of_time() {
        return Err(invalid("the unit to add to a TIME", format!("{unit:?}").to_uppercase()));
    }
    let at = moment(value)?;
    let later = match unit.span() {
        Span::Months(months) => u32::try_from(count.saturating_mul(months).unsigned_abs()).ok().and_then(|months| {
            let months = Months::new(months);
            if count < 0 { at.checked_sub_months(months) } else { at.checked_add_months(months) }
        }),
        Span::Nanos(nanos) => i64::try_from((i128::from(count) * nanos).div_euclid(1000))
            .ok()
            .and_then(|micros| at.checked_add_signed(TimeDelta::microseconds(micros))),
    };
    let later = micros(later.ok_or_else(out_of_range)?);
    Ok(match value {
        Datum::Date(_) => Datum::Date(Date::new(later.div_euclid(DAY) as i32)),
        Datum::Time(_) => Datum::Time(later.rem_euclid(DAY)),
        _ => Datum::Timestamp(later),
    })
}

fn difference(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let unit = Unit::named(row.text(0))?;
    let crossed = unit.boundaries(moment(row.get(2))?) - unit.boundaries(moment(row.get(1))?);
    i64::try_from(crossed).map(Datum::BigInt).map_err(|_| crate::errors::out_of_range(crossed, &DataType::Int64))
}

/// Here a week begins on Monday, as in H2.
fn truncate(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let (unit, at) = (Unit::named(row.text(0))?, moment(row.get(1))?);
    let day = match unit.span() {
        Span::Months(months) => NaiveDate::from_ymd_opt(at.year(), at.month() - at.month0() % months as u32, 1),
        _ if matches!(unit, Unit::Week | Unit::IsoWeek) => {
            at.date().checked_sub_days(Days::new(at.weekday().num_days_from_monday().into()))
        }
        Span::Nanos(nanos) => {
            let step = (nanos / 1000).max(1) as i64;
            return Ok(Datum::Timestamp(micros(at).div_euclid(step) * step));
        }
    };
    Ok(Datum::Timestamp(micros(day.ok_or_else(out_of_range)?.and_time(NaiveTime::MIN))))
}
