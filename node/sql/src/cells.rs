//! Arguments on their way in, and cells on their way out.

use std::sync::Arc;

use bytes::Bytes;
use firesteel_binary::{code, write_wrapped};
use firesteel_metadata::Metadata;
use firesteel_sql_api::{ColumnType, Error, SqlType};
use firesteel_sql_dialect::Expr;
use firesteel_sql_rows::Datum;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::call::Call;

/// A session that has sent more days than this forgets them, and begins again.
const MAX_DAYS: usize = 4096;

/// The instants as which a session has sent days. It gets those back, so that a date which it reads equals the one that
/// it wrote, whatever its time zone.
#[derive(Default)]
pub(crate) struct Days(Mutex<HashMap<i32, i64>>);

impl Days {
    /// Clients send timestamps in the same form as dates, so it goes by what each parameter stands for. The statement's
    /// binding keeps that, and only the first date that is sent for it has to wait for the planner.
    pub async fn note(&self, call: &Arc<Call>) -> Result<(), Error> {
        if call.bound.parameters.get().is_none() {
            let types = call.aside(|call| async move { Ok(call.parameter_types()) }).await?;
            call.bound.parameters.get_or_init(|| types);
        }
        let mut days = self.0.lock();
        for (argument, ty) in call.arguments.iter().zip(call.bound.parameters.get().into_iter().flatten()) {
            let Some((day, instant)) = sent_day(argument) else { continue };
            let is_known = days.contains_key(&day);
            if *ty == SqlType::Date || (*ty == SqlType::Other && !is_known) {
                if days.len() == MAX_DAYS && !is_known {
                    days.clear();
                }
                days.insert(day, instant);
            }
        }
        Ok(())
    }
}

/// The day that an argument may mean, and the instant as which it came.
pub(crate) fn sent_day(argument: &Datum) -> Option<(i32, i64)> {
    let Datum::Date(date) = argument else { return None };
    Some((date.day(), date.sent()?))
}

pub(crate) fn decode(arguments: &[Bytes], metadata: &Metadata) -> Result<Vec<Datum<'static>>, Error> {
    let mut decoded = Vec::with_capacity(arguments.len());
    for (index, argument) in arguments.iter().enumerate() {
        let datum = Datum::argument(argument, metadata)
            .map_err(|error| error.kind.says(format!("Invalid argument {}: {error}", index + 1)))?;
        decoded.push(datum.into_owned());
    }
    Ok(decoded)
}

/// How the cells of a result are written.
#[derive(Clone)]
pub(crate) enum Form {
    Rows(Arc<Days>),
    /// Its binary cells are stored keys and values, which go out as a get would send them.
    Entries,
}

impl Form {
    pub fn write(&self, cell: &Datum, ty: ColumnType, out: &mut Vec<u8>) {
        match (self, cell) {
            (Self::Entries, Datum::Binary(stored)) => write_wrapped(out, stored),
            (Self::Rows(days), Datum::Date(date)) if let Some(instant) = days.0.lock().get(&date.day()) => {
                out.push(code::DATE);
                out.extend_from_slice(&instant.to_le_bytes());
            }
            _ => cell.write_cell(ty, out),
        }
    }
}

/// An expression whose value takes no computing.
#[derive(Clone)]
pub(crate) enum Operand {
    Literal(Datum<'static>),
    Parameter(usize),
}

impl Operand {
    pub fn of(expr: &Expr) -> Option<Self> {
        match expr {
            Expr::Literal(datum) => Some(Self::Literal(datum.clone())),
            Expr::Parameter(index) => Some(Self::Parameter(*index)),
            _ => None,
        }
    }

    pub fn value<'a>(&'a self, arguments: &'a [Datum<'static>]) -> &'a Datum<'static> {
        match self {
            Self::Literal(datum) => datum,
            Self::Parameter(index) => &arguments[*index],
        }
    }
}
