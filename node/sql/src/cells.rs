//! Arguments on their way in, and cells on their way out.

use std::sync::Arc;

use bytes::Bytes;
use firesteel_binary::{code, write_wrapped};
use firesteel_metadata::Metadata;
use firesteel_sql_api::{ColumnType, Error};
use firesteel_sql_dialect::Expr;
use firesteel_sql_rows::Datum;
use foldhash::HashMap;
use parking_lot::Mutex;

/// A session that has sent more days than this forgets them, and begins again.
const MAX_DAYS: usize = 4096;

/// The instants as which a session has sent days. It gets those back, so that a date which it reads equals the one that
/// it wrote, whatever its time zone.
#[derive(Default)]
pub(crate) struct Days(Mutex<HashMap<i32, i64>>);

impl Days {
    pub fn decode(&self, arguments: &[Bytes], metadata: &Metadata) -> Result<Vec<Datum<'static>>, Error> {
        let mut decoded = Vec::with_capacity(arguments.len());
        for (index, argument) in arguments.iter().enumerate() {
            let datum = Datum::argument(argument, metadata)
                .map_err(|error| error.kind.says(format!("Invalid argument {}: {error}", index + 1)))?;
            if let Datum::Date(date) = &datum
                && let Some(instant) = date.sent()
            {
                let mut days = self.0.lock();
                if days.len() == MAX_DAYS && !days.contains_key(&date.day()) {
                    days.clear();
                }
                days.insert(date.day(), instant);
            }
            decoded.push(datum.into_owned());
        }
        Ok(decoded)
    }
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
