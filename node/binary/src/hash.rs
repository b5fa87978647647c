//! The hashes that Java computes. Clients use them to pick a key's partition, so ours have to be the same.

use crate::{Error, Object, Reader, code, wrap};

fn mix(hash: i32, next: i32) -> i32 {
    hash.wrapping_mul(31).wrapping_add(next)
}

/// Java's `String.hashCode`. A cache's id is this hash of its name.
pub fn string_hash(text: &str) -> i32 {
    text.encode_utf16().fold(0, |hash, unit| mix(hash, unit.into()))
}

/// The id of a type or a field: the hash of its name in lower case.
pub fn name_id(name: &str) -> i32 {
    if name.is_ascii() {
        return name.bytes().fold(0, |hash, byte| mix(hash, byte.to_ascii_lowercase().into()));
    }
    // Java lowers one UTF-16 unit at a time, so a unit never becomes two and a surrogate stays as it is.
    name.encode_utf16().fold(0, |hash, unit| {
        let lower = char::from_u32(unit.into()).and_then(|letter| letter.to_lowercase().next());
        mix(hash, lower.map_or(unit.into(), |letter| u32::from(letter).cast_signed()))
    })
}

/// The id of the schema with these fields in this order: 32-bit FNV-1a.
pub fn schema_id(field_ids: impl IntoIterator<Item = i32>) -> i32 {
    let bytes = field_ids.into_iter().flat_map(i32::to_le_bytes);
    bytes.fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)).cast_signed()
}

/// Java's `Arrays.hashCode(byte[])`, which is also the hash of a complex object's data.
pub(crate) fn bytes_hash(bytes: &[u8]) -> i32 {
    bytes.iter().fold(1, |hash, &byte| mix(hash, byte.cast_signed().into()))
}

fn long_hash(value: i64) -> i32 {
    (value ^ (value >> 32)) as i32
}

fn utf8_hash(text: &[u8]) -> i32 {
    if text.is_ascii() {
        text.iter().fold(0, |hash, &byte| mix(hash, byte.into()))
    } else {
        string_hash(&String::from_utf8_lossy(text))
    }
}

/// `BigDecimal.hashCode`, which goes over the magnitude in 32-bit words that are aligned at its low end.
fn decimal_hash(scale: i32, signed_magnitude: &[u8]) -> i32 {
    let (mut hash, mut word) = (0, 0_u32);
    for (index, &byte) in signed_magnitude.iter().enumerate() {
        word = word << 8 | u32::from(if index == 0 { byte & 0x7F } else { byte });
        if (signed_magnitude.len() - 1 - index).is_multiple_of(4) {
            hash = mix(hash, word.cast_signed());
            word = 0;
        }
    }
    let negative = signed_magnitude.first().is_some_and(|byte| byte & 0x80 != 0);
    mix(if negative { hash.wrapping_neg() } else { hash }, scale)
}

/// The `hashCode` of the Java object that `value` stands for.
///
/// Clients agree on no hash for arrays, collections and Java's own serialized forms; those get one of their bytes.
#[inline]
pub fn value_hash(value: &[u8]) -> Result<i32, Error> {
    let mut body = Reader::new(value);
    Ok(match body.u8()? {
        code::NULL => 0,
        code::BYTE => body.u8()?.cast_signed().into(),
        code::SHORT => body.i16()?.into(),
        code::CHAR => body.i16()?.cast_unsigned().into(),
        code::INT => body.i32()?,
        code::LONG | code::DATE | code::TIME | code::TIMESTAMP => long_hash(body.i64()?),
        code::BOOL if body.bool()? => 1231,
        code::BOOL => 1237,
        // Java hashes every NaN as one.
        code::FLOAT => match body.i32()? {
            bits if f32::from_bits(bits.cast_unsigned()).is_nan() => 0x7FC0_0000,
            bits => bits,
        },
        code::DOUBLE => match body.i64()? {
            bits if f64::from_bits(bits.cast_unsigned()).is_nan() => 0x7FF8_0000,
            bits => long_hash(bits),
        },
        code::STRING => utf8_hash(body.sized()?),
        code::UUID => long_hash(body.i64()? ^ body.i64()?),
        code::DECIMAL => decimal_hash(body.i32()?, body.sized()?),
        code::ENUM | code::BINARY_ENUM => mix(body.type_reference()?, body.i32()?),
        code::OBJECT => Object::parse(value)?.hash,
        code::WRAPPED => {
            let (buffer, root) = wrap::open_envelope(value)?;
            Object::parse_at(buffer, root)?.hash
        }
        code::BYTE_ARRAY => bytes_hash(body.sized()?),
        _ => bytes_hash(value),
    })
}
