//! The type codes: the first byte of every value. All numbers are little-endian unless a code says otherwise.

pub const BYTE: u8 = 1;
pub const SHORT: u8 = 2;
pub const INT: u8 = 3;
pub const LONG: u8 = 4;
pub const FLOAT: u8 = 5;
pub const DOUBLE: u8 = 6;
/// One UTF-16 code unit.
pub const CHAR: u8 = 7;
pub const BOOL: u8 = 8;
/// A byte count, then UTF-8.
pub const STRING: u8 = 9;
/// The high half, then the low half.
pub const UUID: u8 = 10;
/// Milliseconds since the epoch.
pub const DATE: u8 = 11;
pub const BYTE_ARRAY: u8 = 12;
pub const SHORT_ARRAY: u8 = 13;
pub const INT_ARRAY: u8 = 14;
pub const LONG_ARRAY: u8 = 15;
pub const FLOAT_ARRAY: u8 = 16;
pub const DOUBLE_ARRAY: u8 = 17;
pub const CHAR_ARRAY: u8 = 18;
pub const BOOL_ARRAY: u8 = 19;
pub const STRING_ARRAY: u8 = 20;
pub const UUID_ARRAY: u8 = 21;
pub const DATE_ARRAY: u8 = 22;
/// The elements' type, a count, then any values.
pub const OBJECT_ARRAY: u8 = 23;
/// A count, a byte for the kind of collection, then any values.
pub const COLLECTION: u8 = 24;
/// A count, a byte for the kind of map, then pairs of any values.
pub const MAP: u8 = 25;
/// An envelope: a byte count, those bytes, and the offset of the object among them.
pub const WRAPPED: u8 = 27;
/// A type, then an ordinal.
pub const ENUM: u8 = 28;
pub const ENUM_ARRAY: u8 = 29;
/// A scale, a byte count, then a big-endian magnitude whose top bit is the sign.
pub const DECIMAL: u8 = 30;
pub const DECIMAL_ARRAY: u8 = 31;
pub const CLASS: u8 = 32;
/// Milliseconds since the epoch, then nanoseconds within that millisecond.
pub const TIMESTAMP: u8 = 33;
pub const TIMESTAMP_ARRAY: u8 = 34;
/// A Java dynamic proxy: its interfaces, then its handler.
pub const PROXY: u8 = 35;
/// Milliseconds since midnight.
pub const TIME: u8 = 36;
pub const TIME_ARRAY: u8 = 37;
/// Laid out as [`ENUM`]; what Java writes for an enum that it holds in binary form.
pub const BINARY_ENUM: u8 = 38;
pub const NULL: u8 = 101;
/// A second reference to an earlier object, array, collection or map: the distance back to it.
pub const HANDLE: u8 = 102;
/// A complex object; see [`Object`](crate::Object).
pub const OBJECT: u8 = 103;
/// A byte count, then bytes that only Java can read.
pub const OPTIMIZED: u8 = 254;

/// Which class a [`COLLECTION`] or a [`MAP`] is read into.
pub mod kind {
    pub const OTHER_SET: i8 = -1;
    pub const OTHER: i8 = 0;
    pub const ARRAY_LIST: i8 = 1;
    pub const LINKED_LIST: i8 = 2;
    pub const HASH_SET: i8 = 3;
    pub const LINKED_HASH_SET: i8 = 4;
    pub const SINGLETON_LIST: i8 = 5;

    pub const HASH_MAP: i8 = 1;
    pub const LINKED_HASH_MAP: i8 = 2;
}

/// The type id of the elements of an `Object[]`.
pub(crate) const ANY_OBJECT: i32 = -1;

/// The arrays whose elements are each of one type or null, with that type.
const NULLABLE_ARRAYS: [(u8, u8); 6] = [
    (STRING_ARRAY, STRING),
    (UUID_ARRAY, UUID),
    (DATE_ARRAY, DATE),
    (DECIMAL_ARRAY, DECIMAL),
    (TIMESTAMP_ARRAY, TIMESTAMP),
    (TIME_ARRAY, TIME),
];

/// The type of the elements of an array of strings, UUIDs, dates, decimals, timestamps or times.
pub fn element_of(array: u8) -> Option<u8> {
    NULLABLE_ARRAYS.iter().find(|pair| pair.0 == array).map(|pair| pair.1)
}

/// The reverse of [`element_of`].
pub fn array_of(element: u8) -> Option<u8> {
    NULLABLE_ARRAYS.iter().find(|pair| pair.1 == element).map(|pair| pair.0)
}

/// Whether a [`HANDLE`] may point at a value of this type.
pub(crate) fn is_handle_target(code: u8) -> bool {
    code == OBJECT || code == ENUM_ARRAY || is_container(code)
}

/// Whether values of this type hold other values of any type, side by side.
pub(crate) fn is_container(code: u8) -> bool {
    matches!(code, OBJECT_ARRAY | COLLECTION | MAP)
}
