//! The fields of a complex object by position, for those who read many objects of one schema.

use std::borrow::Cow;

use crate::object::flag;
use crate::rewrite::{Form, rewrite};
use crate::{BinaryType, Error, Object, Reader, code, wrap};

impl<'a> Object<'a> {
    #[inline]
    pub fn field_count(&self) -> usize {
        self.slots().len()
    }

    /// The ids of its fields, in their order. `ty` is needed only for a compact footer.
    pub fn field_ids<'t>(&self, ty: Option<&'t BinaryType>) -> Result<Cow<'t, [i32]>, Error> {
        if self.flags & flag::COMPACT_FOOTER == 0 || self.field_count() == 0 {
            return Ok(self.slots().filter_map(|slot| slot.field_id).collect());
        }
        let unknown = Error::UnknownSchema { type_id: self.type_id, schema_id: self.schema_id };
        let schema = ty.and_then(|ty| ty.schema(self.schema_id)).ok_or(unknown)?;
        if schema.field_ids.len() != self.field_count() {
            return Err(Error::MalformedObject("its footer does not match its registered schema"));
        }
        Ok(Cow::Borrowed(&schema.field_ids))
    }

    /// Whether it is an object of a registered type with fields and nothing else, as a builder makes them.
    pub fn is_plain(&self) -> bool {
        self.flags & !flag::OFFSET_WIDTH == flag::USER_TYPE | flag::HAS_SCHEMA | flag::COMPACT_FOOTER
    }

    /// The bytes from the start of a field to the end of the last one. Never empty.
    #[inline]
    pub fn from_field(&self, position: usize) -> Result<&'a [u8], Error> {
        match self.offset(position).filter(|offset| (self.fields_start..self.raw_start).contains(offset)) {
            Some(offset) => Ok(&self.buffer[self.start + offset..self.start + self.raw_start]),
            None => Err(Error::MalformedObject("a field lies outside it")),
        }
    }

    /// Where in the buffer a field begins.
    pub(crate) fn field_start(&self, position: usize) -> Result<usize, Error> {
        Ok(self.start + self.raw_start - self.from_field(position)?.len())
    }

    /// A field as it is written, which may be or hold a handle.
    pub(crate) fn field_bytes(&self, position: usize) -> Result<&'a [u8], Error> {
        Reader::at(&self.buffer[..self.start + self.raw_start], self.field_start(position)?)?.value_within_buffer()
    }

    /// A field as a value that stands alone: without an envelope, and with all that its handles point at.
    pub fn detached_field(&self, position: usize) -> Result<Cow<'a, [u8]>, Error> {
        let value = self.field_bytes(position)?;
        if wrap::is_without_handles(value) {
            return wrap::unwrap(value);
        }
        let copy = rewrite(self.buffer, self.field_start(position)?, Form::AsWritten)?;
        Ok(copy.ok_or(Error::DanglingHandle)?.bytes.into())
    }

    /// The complex object that a field holds or refers to; `None` if it is null.
    pub fn nested(&self, position: usize) -> Result<Option<Self>, Error> {
        let mut field = Reader::at(self.buffer, self.field_start(position)?)?;
        let start = field.position();
        let (buffer, root) = match field.u8()? {
            code::NULL => return Ok(None),
            code::HANDLE => (self.buffer, field.handle_target()?),
            code::WRAPPED => wrap::open_envelope(self.field_bytes(position)?)?,
            _ => (self.buffer, start),
        };
        Self::parse_at(buffer, root).map(Some)
    }
}
