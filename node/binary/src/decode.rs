//! From bytes to a [`Value`].
//!
//! A tree cannot share, so whatever a handle points at is decoded again in its place. A few hundred bytes of handles
//! can stand for more values than any memory holds; hence the budget.

use std::borrow::Cow;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::LazyLock;

use crate::code::kind;
use crate::object::{TREE_MAP, TREE_SET, UNREGISTERED_TYPE, flag};
use crate::{
    BinaryType, Constant, Decimal, Error, MAX_DEPTH, Object, Reader, Record, TypeName, Value, code, name_id, wrap,
};

/// The most values in a decoded tree. An array of primitives is one value.
pub const MAX_DECODED_VALUES: usize = 1 << 20;
/// How many bytes the names of types and fields, and all that handles repeat, may add to a value.
pub const MAX_DECODED_GROWTH: usize = 64 << 20;

/// The fields of Ignite's own tuples, which nobody registers.
const IGNITE_FIELDS: [&str; 4] = ["val1", "val2", "key", "val"];
static TREES: LazyLock<[(i32, &str); 2]> = LazyLock::new(|| [TREE_MAP, TREE_SET].map(|class| (name_id(class), class)));

impl<'a> Value<'a> {
    /// Decodes exactly one value, given a way to find registered types by their ids.
    ///
    /// Opens envelopes and follows handles. A `TreeMap` or `TreeSet` becomes a linked one. The tree is at most
    /// [`MAX_DEPTH`] deep, so it is safe to recurse into.
    pub fn decode(bytes: &'a [u8], types: impl Fn(i32) -> Option<&'a BinaryType>) -> Result<Self, Error> {
        let mut decoder = Decoder {
            types: &types,
            names: HashMap::new(),
            enclosing: Vec::new(),
            depth: 0,
            values_left: MAX_DECODED_VALUES,
            bytes_left: bytes.len().saturating_add(MAX_DECODED_GROWTH),
        };
        let mut reader = Reader::new(bytes);
        let value = decoder.value(&mut reader)?;
        reader.finish()?;
        Ok(value)
    }
}

/// A registered type, arranged for looking up.
#[derive(Default)]
struct Names<'a> {
    fields: HashMap<i32, &'a str>,
    schemas: HashMap<i32, &'a [i32]>,
    constants: HashMap<i32, &'a str>,
}

impl<'a> Names<'a> {
    fn of(ty: &'a BinaryType) -> Self {
        Self {
            fields: ty.fields.iter().rev().map(|field| (field.id, &*field.name)).collect(),
            schemas: ty.schemas.iter().map(|schema| (schema.id, &*schema.field_ids)).collect(),
            constants: ty.enum_values.iter().flatten().map(|value| (value.ordinal, &*value.name)).collect(),
        }
    }
}

struct Decoder<'a, 't> {
    types: &'t dyn Fn(i32) -> Option<&'a BinaryType>,
    names: HashMap<i32, Rc<Names<'a>>>,
    /// Where the objects and containers begin that we are inside of. Addresses, since envelopes have their own offsets.
    enclosing: Vec<*const u8>,
    depth: usize,
    values_left: usize,
    bytes_left: usize,
}

fn numbers<T, const N: usize>(body: &[u8], read: fn([u8; N]) -> T) -> Vec<T> {
    body[4..].as_chunks().0.iter().copied().map(read).collect()
}

impl<'a> Decoder<'a, '_> {
    fn spend(&mut self, values: usize, bytes: usize) -> Result<(), Error> {
        self.values_left = self.values_left.checked_sub(values).ok_or(Error::TooLargeToDecode)?;
        self.bytes_left = self.bytes_left.checked_sub(bytes).ok_or(Error::TooLargeToDecode)?;
        Ok(())
    }

    fn value(&mut self, reader: &mut Reader<'a>) -> Result<Value<'a>, Error> {
        let (address, code) = (reader.rest().as_ptr(), reader.peek()?);
        if code == code::HANDLE {
            reader.u8()?;
            let mut target = Reader::at(reader.buffer(), reader.handle_target()?)?;
            if !code::is_handle_target(target.peek()?) {
                return Err(Error::DanglingHandle);
            }
            return self.value(&mut target);
        }
        self.spend(1, 0)?;
        let shareable = code::is_handle_target(code);
        if !shareable && !matches!(code, code::WRAPPED | code::PROXY) {
            return self.leaf(reader.value()?);
        }
        if let Some(levels) = self.enclosing.iter().rev().position(|&outer| outer == address) {
            return self.skip(reader).map(|()| Value::Cycle(levels));
        }
        if self.depth >= MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        self.depth += 1;
        self.enclosing.extend(shareable.then_some(address));
        let value = self.compound(reader, code)?;
        self.enclosing.pop_if(|_| shareable);
        self.depth -= 1;
        Ok(value)
    }

    /// Steps over something that we are already inside of. Only a container takes time, since it has to be walked.
    fn skip(&mut self, reader: &mut Reader<'a>) -> Result<(), Error> {
        let skipped = reader.value_within_buffer()?;
        self.spend(0, if skipped[0] == code::OBJECT { 0 } else { skipped.len() })
    }

    fn values(&mut self, reader: &mut Reader<'a>, count: usize) -> Result<Vec<Value<'a>>, Error> {
        (0..count).map(|_| self.value(reader)).collect()
    }

    fn entries(&mut self, reader: &mut Reader<'a>, count: usize) -> Result<Vec<(Value<'a>, Value<'a>)>, Error> {
        (0..count).map(|_| Ok((self.value(reader)?, self.value(reader)?))).collect()
    }

    fn compound(&mut self, reader: &mut Reader<'a>, code: u8) -> Result<Value<'a>, Error> {
        if code == code::OBJECT {
            return self.object(reader);
        }
        if code == code::WRAPPED {
            let (buffer, root) = wrap::open_envelope(reader.value()?)?;
            return self.value(&mut Reader::at(buffer, root)?);
        }
        reader.u8()?;
        Ok(match code {
            code::COLLECTION => {
                let (count, kind) = (reader.count()?, reader.u8()?.cast_signed());
                Value::Collection { kind, elements: self.values(reader, count)? }
            }
            code::MAP => {
                let (count, kind) = (reader.count()?, reader.u8()?.cast_signed());
                Value::Map { kind, entries: self.entries(reader, count)? }
            }
            code::PROXY => {
                let count = reader.count()?;
                self.spend(count, 0)?;
                let interfaces = (0..count).map(|_| self.type_reference(reader)).collect::<Result<_, _>>()?;
                Value::Proxy { interfaces, handler: Box::new(self.value(reader)?) }
            }
            _ => {
                let (element_type, count) = (self.type_reference(reader)?, reader.count()?);
                let elements = self.values(reader, count)?;
                match code {
                    code::ENUM_ARRAY => Value::EnumArray { element_type, elements },
                    _ => Value::ObjectArray { element_type, elements },
                }
            }
        })
    }

    /// `value` is known to be well-formed.
    fn leaf(&mut self, value: &'a [u8]) -> Result<Value<'a>, Error> {
        let (code, body) = (value[0], &value[1..]);
        let mut reader = Reader::new(body);
        if let Some(element_code) = code::element_of(code) {
            let count = reader.count()?;
            return Ok(Value::Array { element_code, elements: self.values(&mut reader, count)? });
        }
        self.spend(0, value.len())?;
        Ok(match code {
            code::NULL => Value::Null,
            code::BYTE => Value::Byte(reader.u8()?.cast_signed()),
            code::SHORT => Value::Short(reader.i16()?),
            code::INT => Value::Int(reader.i32()?),
            code::LONG => Value::Long(reader.i64()?),
            code::FLOAT => Value::Float(f32::from_bits(reader.i32()?.cast_unsigned())),
            code::DOUBLE => Value::Double(f64::from_bits(reader.i64()?.cast_unsigned())),
            code::CHAR => Value::Char(reader.i16()?.cast_unsigned()),
            code::BOOL => Value::Bool(reader.bool()?),
            code::STRING => Value::String(String::from_utf8_lossy(reader.sized()?)),
            code::UUID => {
                let [high, low] = [reader.i64()?, reader.i64()?].map(|half| u128::from(half.cast_unsigned()));
                Value::Uuid(high << 64 | low)
            }
            code::DATE => Value::Date(reader.i64()?),
            code::TIME => Value::Time(reader.i64()?),
            code::TIMESTAMP => Value::Timestamp { millis: reader.i64()?, nanos: reader.i32()? },
            code::DECIMAL => Value::Decimal(Decimal::new(reader.i32()?, reader.sized()?).within_limit()?),
            code::BYTE_ARRAY => Value::ByteArray(reader.sized()?.into()),
            code::SHORT_ARRAY => Value::ShortArray(numbers(body, i16::from_le_bytes)),
            code::INT_ARRAY => Value::IntArray(numbers(body, i32::from_le_bytes)),
            code::LONG_ARRAY => Value::LongArray(numbers(body, i64::from_le_bytes)),
            code::FLOAT_ARRAY => Value::FloatArray(numbers(body, f32::from_le_bytes)),
            code::DOUBLE_ARRAY => Value::DoubleArray(numbers(body, f64::from_le_bytes)),
            code::CHAR_ARRAY => Value::CharArray(numbers(body, u16::from_le_bytes)),
            code::BOOL_ARRAY => Value::BoolArray(numbers(body, |[byte]| byte != 0)),
            code::ENUM | code::BINARY_ENUM => {
                let (ty, ordinal) = (self.type_reference(&mut reader)?, reader.i32()?);
                let name = self.names(ty.id).constants.get(&ordinal).copied();
                self.spend(0, name.map_or(0, str::len))?;
                Value::Enum(Box::new(Constant { ty, ordinal, name: name.map(Cow::from) }))
            }
            code::CLASS => Value::Class(self.type_reference(&mut reader)?),
            code::OPTIMIZED => Value::Opaque(reader.sized()?.into()),
            _ => return Err(Error::UnknownTypeCode(code)),
        })
    }

    fn type_reference(&mut self, reader: &mut Reader<'a>) -> Result<TypeName<'a>, Error> {
        let id = reader.i32()?;
        let spelled = if id == UNREGISTERED_TYPE { reader.optional_string()? } else { None };
        self.type_name(id, spelled)
    }

    fn type_name(&mut self, id: i32, spelled: Option<&'a str>) -> Result<TypeName<'a>, Error> {
        let registered = || TypeName { id, name: (self.types)(id).map(|ty| Cow::from(&*ty.name)) };
        let ty = spelled.map_or_else(registered, TypeName::new);
        self.spend(0, ty.name.as_deref().map_or(0, str::len))?;
        Ok(ty)
    }

    fn names(&mut self, type_id: i32) -> Rc<Names<'a>> {
        let Some(ty) = (self.types)(type_id) else { return Rc::default() };
        self.names.entry(type_id).or_insert_with(|| Rc::new(Names::of(ty))).clone()
    }

    fn object(&mut self, reader: &mut Reader<'a>) -> Result<Value<'a>, Error> {
        let (buffer, start) = (reader.buffer(), reader.position());
        let object = Object::parse_at(buffer, start)?;
        reader.take(object.length)?;
        let ty = self.type_name(object.type_id, object.class_name)?;
        if let Some(class) = TREES.iter().find(|tree| tree.0 == ty.id).map(|tree| tree.1) {
            let raw = &mut Reader::at(buffer, start + object.raw_start)?;
            let (_comparator, count) = (raw.value_within_buffer()?, raw.count()?);
            self.spend(0, raw.position() - start)?;
            return Ok(match class {
                TREE_MAP => Value::Map { kind: kind::LINKED_HASH_MAP, entries: self.entries(raw, count)? },
                _ => Value::Collection { kind: kind::LINKED_HASH_SET, elements: self.values(raw, count)? },
            });
        }
        let names = self.names(ty.id);
        let unknown = || Error::UnknownSchema { type_id: ty.id, schema_id: object.schema_id };
        let mut schema = [].iter();
        if object.flags & flag::COMPACT_FOOTER != 0 && object.slots().len() > 0 {
            schema = names.schemas.get(&object.schema_id).ok_or_else(unknown)?.iter();
            if schema.len() != object.slots().len() {
                return Err(Error::MalformedObject("its footer does not match its registered schema"));
            }
        }
        let is_user_type = object.flags & flag::USER_TYPE != 0;
        let mut fields = Vec::new();
        for slot in object.slots() {
            let id = slot.field_id.or_else(|| schema.next().copied());
            let ignites_own = |id| IGNITE_FIELDS.into_iter().find(|&name| name_id(name) == id && !is_user_type);
            let name =
                id.and_then(|id| names.fields.get(&id).copied().or_else(|| ignites_own(id))).ok_or_else(unknown)?;
            self.spend(0, name.len())?;
            let mut field = Reader::at(buffer, start + slot.offset)?;
            let value = self.value(&mut field)?;
            if slot.offset < object.fields_start || field.position() > start + object.raw_start {
                return Err(Error::MalformedObject("a field lies outside it"));
            }
            fields.push((name.into(), value));
        }
        self.spend(0, object.raw_data().len())?;
        Ok(Value::Object(Box::new(Record { ty, fields, raw: object.raw_data().into() })))
    }
}
