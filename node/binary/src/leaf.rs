//! The one form of each value that holds no objects, where clients write it in several.
//!
//! The Node.js client pads decimals with a zero byte. Java writes one NaN, and other languages whichever the processor
//! made. An enum that was read in binary form is written back under another type code.

use crate::{Decimal, Error, Reader, code};

const FLOAT_NAN: [u8; 4] = 0x7FC0_0000_u32.to_le_bytes();
const DOUBLE_NAN: [u8; 8] = 0x7FF8_0000_0000_0000_u64.to_le_bytes();

fn float(bits: [u8; 4]) -> [u8; 4] {
    if f32::from_le_bytes(bits).is_nan() { FLOAT_NAN } else { bits }
}

fn double(bits: [u8; 8]) -> [u8; 8] {
    if f64::from_le_bytes(bits).is_nan() { DOUBLE_NAN } else { bits }
}

fn truth([byte]: [u8; 1]) -> [u8; 1] {
    [byte.min(1)]
}

fn all_are<const N: usize>(numbers: &[u8], canonical: fn([u8; N]) -> [u8; N]) -> bool {
    numbers.as_chunks().0.iter().all(|&number| canonical(number) == number)
}

/// Whether a well-formed value holds no objects and plainly is in its one form. May say no to such a value.
#[inline]
pub(crate) fn is_canonical_leaf(value: &[u8]) -> bool {
    match value {
        [code::BOOL, numbers @ ..] | [code::BOOL_ARRAY, _, _, _, _, numbers @ ..] => all_are(numbers, truth),
        [code::FLOAT, numbers @ ..] | [code::FLOAT_ARRAY, _, _, _, _, numbers @ ..] => all_are(numbers, float),
        [code::DOUBLE, numbers @ ..] | [code::DOUBLE_ARRAY, _, _, _, _, numbers @ ..] => all_are(numbers, double),
        [code::DECIMAL, _, _, _, _, _, _, _, _, first, ..] => first & 0x7F != 0,
        [code::DECIMAL | code::DECIMAL_ARRAY | code::BINARY_ENUM | code::WRAPPED | code::HANDLE | code::PROXY, ..] => {
            false
        }
        [code, ..] => !code::is_handle_target(*code),
        [] => false,
    }
}

fn write_numbers<const N: usize>(out: &mut Vec<u8>, value: &[u8], canonical: fn([u8; N]) -> [u8; N]) {
    let (head, numbers) = value.split_at(if value[0] < code::BYTE_ARRAY { 1 } else { 5 });
    out.extend_from_slice(head);
    out.extend(numbers.as_chunks().0.iter().copied().flat_map(canonical));
}

/// Appends a well-formed value in its one form. A decimal keeps its scale: in Java 1.0 is not 1.00.
pub(crate) fn write_canonical_leaf(out: &mut Vec<u8>, value: &[u8]) -> Result<(), Error> {
    let mut reader = Reader::new(value);
    match reader.u8()? {
        code::BOOL | code::BOOL_ARRAY => write_numbers(out, value, truth),
        code::FLOAT | code::FLOAT_ARRAY => write_numbers(out, value, float),
        code::DOUBLE | code::DOUBLE_ARRAY => write_numbers(out, value, double),
        code::DECIMAL => {
            out.push(code::DECIMAL);
            Decimal::new(reader.i32()?, reader.sized()?).write(out);
        }
        code::DECIMAL_ARRAY => {
            let count = reader.count()?;
            out.extend_from_slice(reader.since(0));
            (0..count).try_for_each(|_| write_canonical_leaf(out, reader.value()?))?;
        }
        code::BINARY_ENUM => {
            out.push(code::ENUM);
            out.extend_from_slice(reader.rest());
        }
        _ => out.extend_from_slice(value),
    }
    Ok(())
}
