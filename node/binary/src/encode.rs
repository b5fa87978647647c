//! From a [`Value`] to the bytes that Java's `BinaryObjectBuilder` would write for it, with compact footers.

use std::ops::RangeInclusive;

use crate::object::{self, HEADER_BYTES, Slot, UNREGISTERED_TYPE, flag};
use crate::registration::Registrations;
use crate::{BinaryType, Error, MAX_DEPTH, Record, TypeName, Value, code, le_bytes, name_id, schema_id};

/// An object's hash covers all that is nested in it. A large value may be hashed this many times over, on average.
const MAX_HASHINGS: usize = 8;
/// Tuples and `IgniteUuid`, which every Java client knows. Nobody registers them, so they have full footers.
const IGNITES_OWN_TYPES: RangeInclusive<i32> = 60..=63;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encoded {
    pub bytes: Vec<u8>,
    /// What has to be registered before anybody can read `bytes`. Empty if the registered types say it all.
    pub types: Vec<BinaryType>,
}

impl Value<'_> {
    /// Writes this value, given a way to find registered types by their ids.
    pub fn encode<'t>(&self, types: impl Fn(i32) -> Option<&'t BinaryType>) -> Result<Encoded, Error> {
        let registrations = Registrations::new(&types);
        let mut encoder = Encoder { out: Vec::new(), registrations, enclosing: Vec::new(), hashed: 0 };
        encoder.value(self, 0)?;
        Ok(Encoded { bytes: encoder.out, types: encoder.registrations.finish()? })
    }
}

struct Encoder<'v, 't, 'f> {
    out: Vec<u8>,
    registrations: Registrations<'v, 't, 'f>,
    /// Where the objects and containers begin that are being written.
    enclosing: Vec<usize>,
    hashed: usize,
}

impl<'v> Encoder<'v, '_, '_> {
    fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.out.extend_from_slice(bytes.as_ref());
    }

    fn sized(&mut self, bytes: &[u8]) {
        self.put(le_bytes(bytes.len()));
        self.put(bytes);
    }

    fn numbers<T: Copy, const N: usize>(&mut self, numbers: &[T], write: fn(T) -> [u8; N]) {
        self.put(le_bytes(numbers.len()));
        self.out.extend(numbers.iter().copied().flat_map(write));
    }

    fn type_reference(&mut self, ty: &TypeName) {
        self.put(ty.id.to_le_bytes());
        if ty.id == UNREGISTERED_TYPE {
            self.put([code::STRING]);
            self.sized(ty.name.as_deref().unwrap_or_default().as_bytes());
        }
    }

    fn values(&mut self, values: impl IntoIterator<Item = &'v Value<'v>>, depth: usize) -> Result<(), Error> {
        if depth >= MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        values.into_iter().try_for_each(|value| self.value(value, depth + 1))
    }

    fn value(&mut self, value: &'v Value<'v>, depth: usize) -> Result<(), Error> {
        let (start, code) = (self.out.len(), value.code());
        self.put([code]);
        self.enclosing.extend(code::is_handle_target(code).then_some(start));
        match value {
            Value::Null => {}
            Value::Byte(number) => self.put(number.to_le_bytes()),
            Value::Short(number) => self.put(number.to_le_bytes()),
            Value::Int(number) => self.put(number.to_le_bytes()),
            Value::Long(number) | Value::Date(number) | Value::Time(number) => self.put(number.to_le_bytes()),
            Value::Float(number) => self.put(number.to_le_bytes()),
            Value::Double(number) => self.put(number.to_le_bytes()),
            Value::Char(unit) => self.put(unit.to_le_bytes()),
            Value::Bool(truth) => self.put([u8::from(*truth)]),
            Value::String(text) => self.sized(text.as_bytes()),
            Value::Uuid(id) => self.put(id.rotate_left(64).to_le_bytes()),
            Value::Timestamp { millis, nanos } => {
                self.put(millis.to_le_bytes());
                self.put(nanos.to_le_bytes());
            }
            Value::Decimal(decimal) => decimal.write(&mut self.out),
            Value::ByteArray(bytes) | Value::Opaque(bytes) => self.sized(bytes),
            Value::ShortArray(numbers) => self.numbers(numbers, i16::to_le_bytes),
            Value::IntArray(numbers) => self.numbers(numbers, i32::to_le_bytes),
            Value::LongArray(numbers) => self.numbers(numbers, i64::to_le_bytes),
            Value::FloatArray(numbers) => self.numbers(numbers, f32::to_le_bytes),
            Value::DoubleArray(numbers) => self.numbers(numbers, f64::to_le_bytes),
            Value::CharArray(units) => self.numbers(units, u16::to_le_bytes),
            Value::BoolArray(truths) => self.numbers(truths, |truth| [u8::from(truth)]),
            Value::Array { element_code, elements } => {
                code::array_of(*element_code).ok_or(Error::UnknownTypeCode(*element_code))?;
                self.put(le_bytes(elements.len()));
                for element in elements {
                    match element.code() {
                        found if found == *element_code || found == code::NULL => self.value(element, depth)?,
                        found => return Err(Error::UnexpectedTypeCode { expected: *element_code, found }),
                    }
                }
            }
            Value::ObjectArray { element_type, elements } | Value::EnumArray { element_type, elements } => {
                self.type_reference(element_type);
                self.put(le_bytes(elements.len()));
                self.values(elements, depth)?;
            }
            Value::Collection { kind, elements } => {
                self.put(le_bytes(elements.len()));
                self.put(kind.to_le_bytes());
                self.values(elements, depth)?;
            }
            Value::Map { kind, entries } => {
                self.put(le_bytes(entries.len()));
                self.put(kind.to_le_bytes());
                self.values(entries.iter().flat_map(|(key, value)| [key, value]), depth)?;
            }
            Value::Enum(constant) => {
                self.registrations.constant(constant)?;
                self.type_reference(&constant.ty);
                self.put(constant.ordinal.to_le_bytes());
            }
            Value::Object(record) => self.object(record, start, depth)?,
            Value::Class(ty) => self.type_reference(ty),
            Value::Proxy { interfaces, handler } => {
                self.put(le_bytes(interfaces.len()));
                interfaces.iter().for_each(|interface| self.type_reference(interface));
                self.values([&**handler], depth)?;
            }
            Value::Cycle(levels) => {
                let target = *self.enclosing.iter().nth_back(*levels).ok_or(Error::DanglingHandle)?;
                self.put(le_bytes(start - target));
            }
        }
        self.enclosing.pop_if(|innermost| *innermost == start);
        Ok(())
    }

    fn object(&mut self, record: &'v Record<'v>, start: usize, depth: usize) -> Result<(), Error> {
        let (kind, schema_id) = if record.ty.name.is_none() && IGNITES_OWN_TYPES.contains(&record.ty.id) {
            (0, schema_id(record.fields.iter().map(|(name, _)| name_id(name))))
        } else {
            (flag::USER_TYPE | flag::COMPACT_FOOTER, self.registrations.record(record)?)
        };
        self.put([object::VERSION, 0, 0]);
        self.put(record.ty.id.to_le_bytes());
        self.out.resize(start + HEADER_BYTES, 0);
        let mut slots = Vec::with_capacity(record.fields.len());
        for (name, field) in &record.fields {
            slots.push(Slot { field_id: (kind == 0).then(|| name_id(name)), offset: self.out.len() - start });
            self.values([field], depth)?;
        }
        let raw_start = self.out.len() - start;
        self.put(&record.raw);
        self.hashed += self.out.len() - start;
        if self.hashed > MAX_HASHINGS * self.out.len() + object::SPARE_HASHING_BYTES {
            return Err(Error::TooTangled);
        }
        let raw = if record.raw.is_empty() { 0 } else { flag::HAS_RAW_DATA };
        let flags = kind | raw | object::footer_flags(slots.last());
        object::seal(&mut self.out, start, HEADER_BYTES..raw_start, &slots, flags, schema_id);
        Ok(())
    }
}
