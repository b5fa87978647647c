//! The sums that an `UPDATE` works out with no plan, such as `n = n + 1`.
//!
//! They are only those on which there is nothing to decide. Near any limit of a type, the planned path takes over.

use firesteel_sql_api::SqlType;
use firesteel_sql_dialect::{Arithmetic, Expr};
use firesteel_sql_rows::{Datum, Decimal};

use crate::cells::Operand;
use crate::look_up::Names;

/// Doubles, as which JavaScript sends every number, count exactly up to here.
const MAX_EXACT_DOUBLE: i128 = 1 << 53;
/// Every decimal type that a sum can have holds this many digits after the point, and this many in all.
const MAX_SCALE: i32 = 8;
const MAX_UNSCALED: u128 = 10_u128.pow(24);

pub(super) struct Formula {
    pub column: usize,
    /// With whether it is subtracted.
    addend: Option<(Operand, bool)>,
    scale: Option<u32>,
}

impl Formula {
    /// For the new cell of the column `target`.
    pub fn of(target: usize, expr: &Expr, names: &Names) -> Option<Self> {
        let (column, addend) = match expr {
            Expr::Arithmetic(left, operator @ (Arithmetic::Add | Arithmetic::Subtract), right) => {
                (names.column(left)?, Some((Operand::of(right)?, *operator == Arithmetic::Subtract)))
            }
            _ => (names.column(expr)?, None),
        };
        let [from, to] = [column, target].map(|column| names.table.columns[column].ty);
        // A plan sees these without the scale or the instant with which they are stored.
        let is_normalized = matches!(from.sql, SqlType::Decimal | SqlType::Date);
        (!is_normalized || (from == to && addend.is_some())).then_some(Self { column, addend, scale: from.scale })
    }

    pub fn apply(&self, cell: &Datum<'static>, arguments: &[Datum<'static>]) -> Option<Datum<'static>> {
        let Some((addend, is_subtracted)) = &self.addend else { return Some(cell.clone()) };
        let (addend, sign) = (addend.value(arguments), if *is_subtracted { -1_i8 } else { 1 });
        let whole = |number: &Datum| match *number {
            Datum::TinyInt(number) => Some(i128::from(number)),
            Datum::SmallInt(number) => Some(number.into()),
            Datum::Int(number) => Some(number.into()),
            Datum::BigInt(number) => Some(number.into()),
            _ => None,
        };
        match (cell, addend) {
            (Datum::Double(left), Datum::Double(_) | Datum::Int(_) | Datum::BigInt(_) | Datum::Decimal(_)) => {
                let Datum::Double(right) = addend.exactly(SqlType::Double.into())? else { return None };
                Some(left + f64::from(sign) * right).filter(|sum| sum.is_finite() && *sum != 0.0).map(Datum::Double)
            }
            (Datum::Decimal(left), _) => {
                let right =
                    if let Datum::Decimal(right) = addend { right.clone() } else { Decimal::new(whole(addend)?, 0) };
                let declared = i32::try_from(self.scale.unwrap_or(0)).ok()?;
                let scale = Some(declared.max(left.scale()).max(right.scale())).filter(|scale| *scale <= MAX_SCALE)?;
                let unscaled = |it: &Decimal| it.unscaled_at(scale).filter(|it| it.unsigned_abs() < MAX_UNSCALED);
                let sum = Decimal::new(unscaled(left)? + i128::from(sign) * unscaled(&right)?, scale);
                Some(Datum::Decimal(if self.scale.is_some() { sum } else { sum.trimmed() }))
            }
            (_, Datum::Double(_)) | (_, Datum::TinyInt(_) | Datum::SmallInt(_) | Datum::Int(_) | Datum::BigInt(_)) => {
                let (ty, left) = (cell.sql_type().into(), whole(cell)?);
                let right = whole(&addend.exactly(ty)?)?;
                if matches!(addend, Datum::Double(_)) && left.abs() + right.abs() > MAX_EXACT_DOUBLE {
                    return None;
                }
                Datum::BigInt((left + i128::from(sign) * right).try_into().ok()?).exactly(ty)
            }
            _ => None,
        }
    }
}
