//! Arguments that are arrays or collections.

use firesteel_binary::{Reader, code};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_rows::Datum;

use crate::{MAX_EXPRESSIONS, Result};

/// Elements that refer to each other take more once they stand alone.
const MAX_BYTES: usize = 64 << 20;

/// The arrays of primitives, each with the code and the size of its elements.
const PRIMITIVES: [(u8, u8, usize); 7] = [
    (code::SHORT_ARRAY, code::SHORT, 2),
    (code::INT_ARRAY, code::INT, 4),
    (code::LONG_ARRAY, code::LONG, 8),
    (code::FLOAT_ARRAY, code::FLOAT, 4),
    (code::DOUBLE_ARRAY, code::DOUBLE, 8),
    (code::CHAR_ARRAY, code::CHAR, 2),
    (code::BOOL_ARRAY, code::BOOL, 1),
];

/// What it holds, if it is one. Bytes are not one, since they are a value of SQL.
pub(super) fn elements(argument: &Datum<'_>) -> Result<Option<Vec<Datum<'static>>>> {
    let Datum::Other(bytes) = argument else { return Ok(None) };
    let unreadable =
        |why: firesteel_binary::Error| ErrorKind::Conversion.says(format!("An array cannot be read: {why}"));
    let mut reader = Reader::new(bytes);
    let kind = reader.u8().map_err(unreadable)?;
    let primitive = PRIMITIVES.iter().find(|(array, ..)| *array == kind);
    if matches!(kind, code::OBJECT_ARRAY | code::ENUM_ARRAY) {
        // An element type of 0 is followed by its name.
        if reader.i32().map_err(unreadable)? == 0 {
            reader.string().map_err(unreadable)?;
        }
    } else if kind != code::COLLECTION && primitive.is_none() && code::element_of(kind).is_none() {
        return Ok(None);
    }
    let count = reader.count().map_err(unreadable)?;
    if kind == code::COLLECTION {
        reader.u8().map_err(unreadable)?;
    }
    let too_large =
        || ErrorKind::Other.says(format!("An array may have {MAX_EXPRESSIONS} elements and {MAX_BYTES} bytes"));
    if count > MAX_EXPRESSIONS {
        return Err(too_large());
    }
    let mut spare_bytes = MAX_BYTES;
    let element = |_| {
        let value = match primitive {
            Some(&(_, element, size)) => reader.take(size).map(|body| [&[element], body].concat().into()),
            None => reader.detached_value(),
        };
        let value = value.map_err(unreadable)?;
        spare_bytes = spare_bytes.checked_sub(value.len()).ok_or_else(too_large)?;
        Ok(Datum::decode(&value)?.into_owned())
    };
    (0..count).map(element).collect::<Result<_>>().map(Some)
}
