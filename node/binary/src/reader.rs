//! A cursor over untrusted bytes that knows where every kind of value ends.

use std::borrow::Cow;

use crate::rewrite::{Form, rewrite};
use crate::{Error, code, object};

/// How deep values may nest wherever they have to be walked. It bounds the stack that any input can take.
///
/// A complex object states its length, so what lies inside one counts only if the object is a key or is cut out of a
/// larger buffer. A linked list of any length is a fine value.
pub const MAX_DEPTH: usize = 100;

/// Reads numbers, strings and whole values from a slice without copying them.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    data: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(data: &'a [u8]) -> Self {
        Self { data, rest: data }
    }

    pub(crate) fn at(data: &'a [u8], position: usize) -> Result<Self, Error> {
        Ok(Self { data, rest: data.get(position..).ok_or(Error::Truncated)? })
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.data.len() - self.rest.len()
    }

    /// Everything, read or not.
    pub(crate) fn buffer(&self) -> &'a [u8] {
        self.data
    }

    /// What has not been read yet.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// What has been read since `position`.
    #[inline]
    pub(crate) fn since(&self, position: usize) -> &'a [u8] {
        &self.data[position..self.position()]
    }

    /// Fails unless everything has been read.
    #[inline]
    pub fn finish(&self) -> Result<(), Error> {
        if self.rest.is_empty() { Ok(()) } else { Err(Error::TrailingBytes(self.rest.len())) }
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        let Some((taken, rest)) = self.rest.split_at_checked(length) else { return Err(Error::Truncated) };
        self.rest = rest;
        Ok(taken)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let Some((taken, rest)) = self.rest.split_first_chunk() else { return Err(Error::Truncated) };
        self.rest = rest;
        Ok(*taken)
    }

    #[inline]
    pub(crate) fn peek(&self) -> Result<u8, Error> {
        self.clone().u8()
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn bool(&mut self) -> Result<bool, Error> {
        Ok(self.u8()? != 0)
    }

    #[inline]
    pub fn i16(&mut self) -> Result<i16, Error> {
        self.array().map(i16::from_le_bytes)
    }

    #[inline]
    pub fn i32(&mut self) -> Result<i32, Error> {
        self.array().map(i32::from_le_bytes)
    }

    #[inline]
    pub fn i64(&mut self) -> Result<i64, Error> {
        self.array().map(i64::from_le_bytes)
    }

    /// A length, or a count of items of at least one byte each: never more than the bytes that are left.
    #[inline]
    pub fn count(&mut self) -> Result<usize, Error> {
        let claimed = self.i32()?;
        match usize::try_from(claimed) {
            Ok(count) if count <= self.rest.len() => Ok(count),
            Ok(_) => Err(Error::Truncated),
            Err(_) => Err(Error::NegativeLength(claimed)),
        }
    }

    /// A byte count and that many bytes.
    #[inline]
    pub(crate) fn sized(&mut self) -> Result<&'a [u8], Error> {
        let length = self.count()?;
        self.take(length)
    }

    fn nullable(&mut self, expected: u8) -> Result<Option<&'a [u8]>, Error> {
        match self.u8()? {
            code::NULL => Ok(None),
            found if found == expected => self.sized().map(Some),
            found => Err(Error::UnexpectedTypeCode { expected, found }),
        }
    }

    /// A string value, or null.
    pub fn optional_string(&mut self) -> Result<Option<&'a str>, Error> {
        self.nullable(code::STRING)?.map(|text| str::from_utf8(text).map_err(|_| Error::InvalidString)).transpose()
    }

    /// A string value that is not null.
    pub fn string(&mut self) -> Result<&'a str, Error> {
        self.optional_string()?.ok_or(Error::UnexpectedTypeCode { expected: code::STRING, found: code::NULL })
    }

    /// The contents of a byte array value, or null.
    pub fn optional_bytes(&mut self) -> Result<Option<&'a [u8]>, Error> {
        self.nullable(code::BYTE_ARRAY)
    }

    /// One whole value of any type, with its type code.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8], Error> {
        let start = self.position();
        self.skip_value(start, 0)?;
        Ok(self.since(start))
    }

    /// The next of several values that were written together, as one that stands alone. Its handles may point into the
    /// earlier ones, so a few bytes can give a copy as large as all of those.
    pub fn detached_value(&mut self) -> Result<Cow<'a, [u8]>, Error> {
        let start = self.position();
        let value = self.value_within_buffer()?;
        if !matches!(value[0], code::HANDLE | code::PROXY) && !code::is_handle_target(value[0]) {
            return Ok(value.into());
        }
        let copy = rewrite(self.since(0), start, Form::AsWritten)?.ok_or(Error::DanglingHandle)?;
        Ok(if copy.bytes == value { value.into() } else { copy.bytes.into() })
    }

    /// Like [`value`](Self::value), for a part of a larger value: its handles may point before it.
    pub(crate) fn value_within_buffer(&mut self) -> Result<&'a [u8], Error> {
        let start = self.position();
        self.skip_value(0, 0)?;
        Ok(self.since(start))
    }

    /// A type id, which is followed by a class name when the writer could not register the class.
    pub(crate) fn type_reference(&mut self) -> Result<i32, Error> {
        let id = self.i32()?;
        if id == object::UNREGISTERED_TYPE {
            self.nullable(code::STRING)?;
        }
        Ok(id)
    }

    /// Reads from after the code of an object array, collection, map or proxy up to its elements, and counts them.
    pub(crate) fn element_count(&mut self, code: u8) -> Result<usize, Error> {
        match code {
            code::OBJECT_ARRAY | code::ENUM_ARRAY => {
                self.type_reference()?;
                self.count()
            }
            code::COLLECTION | code::MAP => {
                let count = self.count()?;
                self.u8()?;
                Ok(if code == code::MAP { 2 * count } else { count })
            }
            code::PROXY => {
                for _ in 0..self.count()? {
                    self.type_reference()?;
                }
                Ok(1)
            }
            _ => Err(Error::UnknownTypeCode(code)),
        }
    }

    /// Reads from after a handle's code, and returns the position that it points at.
    pub(crate) fn handle_target(&mut self) -> Result<usize, Error> {
        let handle = self.position() - 1;
        let distance = usize::try_from(self.i32()?).ok().filter(|&distance| distance > 0);
        distance.and_then(|distance| handle.checked_sub(distance)).ok_or(Error::DanglingHandle)
    }

    /// `root` is where the outermost value began: no handle may point before it.
    #[inline]
    fn skip_value(&mut self, root: usize, depth: usize) -> Result<(), Error> {
        let length = match self.u8()? {
            code::NULL => 0,
            code::BYTE | code::BOOL => 1,
            code::SHORT | code::CHAR => 2,
            code::INT | code::FLOAT => 4,
            code::LONG | code::DOUBLE | code::DATE | code::TIME => 8,
            code::TIMESTAMP => 12,
            code::UUID => 16,
            code::STRING | code::BYTE_ARRAY | code::BOOL_ARRAY | code::OPTIMIZED => self.count()?,
            code => return self.skip_compound(code, root, depth),
        };
        self.take(length).map(drop)
    }

    fn skip_compound(&mut self, code: u8, root: usize, depth: usize) -> Result<(), Error> {
        let length = match code {
            code::OBJECT => object::length_after_code(self.rest)?,
            code::SHORT_ARRAY | code::CHAR_ARRAY => self.count()?.saturating_mul(2),
            code::INT_ARRAY | code::FLOAT_ARRAY => self.count()?.saturating_mul(4),
            code::LONG_ARRAY | code::DOUBLE_ARRAY => self.count()?.saturating_mul(8),
            code::WRAPPED => self.count()? + 4,
            code::DECIMAL => self.i32().and_then(|_scale| self.count())?,
            code::ENUM | code::BINARY_ENUM => self.type_reference().map(|_| 4)?,
            code::CLASS => self.type_reference().map(|_| 0)?,
            code::HANDLE if self.handle_target()? < root => return Err(Error::DanglingHandle),
            code::HANDLE => 0,
            _ => {
                if let Some(element) = code::element_of(code) {
                    return self.skip_array_of(element);
                }
                let count = self.element_count(code)?;
                if depth >= MAX_DEPTH {
                    return Err(Error::TooDeep);
                }
                return (0..count).try_for_each(|_| self.skip_value(root, depth + 1));
            }
        };
        self.take(length).map(drop)
    }

    fn skip_array_of(&mut self, expected: u8) -> Result<(), Error> {
        for _ in 0..self.count()? {
            match self.peek()? {
                found if found == expected || found == code::NULL => self.value()?,
                found => return Err(Error::UnexpectedTypeCode { expected, found }),
            };
        }
        Ok(())
    }
}
