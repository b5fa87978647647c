//! Plain values as cells.

use firesteel_sql_rows::Datum;
use uuid::Uuid;

pub(crate) trait Cell {
    fn datum(self) -> Datum<'static>;
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($crate::cell::Cell::datum($cell)),*] };
}
pub(crate) use row;

macro_rules! cells {
    ($($from:ty => $make:expr,)*) => {
        $(impl Cell for $from {
            fn datum(self) -> Datum<'static> {
                ($make)(self)
            }
        })*
    };
}

cells! {
    Datum<'static> => std::convert::identity,
    bool => Datum::Boolean,
    i32 => Datum::Int,
    // Lengths and positions.
    u32 => |number: u32| Datum::Int(number.try_into().unwrap_or(i32::MAX)),
    usize => |number: usize| Datum::Int(number.try_into().unwrap_or(i32::MAX)),
    i64 => Datum::BigInt,
    u64 => |number: u64| Datum::BigInt(number.try_into().unwrap_or(i64::MAX)),
    String => |text: String| Datum::Varchar(text.into()),
    &str => |text: &str| text.to_owned().datum(),
    &String => |text: &String| text.clone().datum(),
    Uuid => |id: Uuid| Datum::Uuid(id.as_u128()),
}

impl<T: Cell> Cell for Option<T> {
    fn datum(self) -> Datum<'static> {
        self.map_or(Datum::Null, Cell::datum)
    }
}

/// As Java writes a list.
pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}
