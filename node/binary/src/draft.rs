//! Writes a complex object from fields that are encoded already, and from those of an object that it replaces.

use std::ops::Range;

use crate::object::{self, HEADER_BYTES, Slot, flag};
use crate::rewrite::{Form, Place, Rewriter, Work};
use crate::{Error, Object, code, schema_id, wrap};

/// An object that is yet to be written. Its footer will be compact, so its schema has to be registered.
#[derive(Clone, Debug)]
pub struct Draft<'a> {
    pub type_id: i32,
    /// The object that it replaces. Its raw data is kept, and handles to it will point at the new one.
    pub base: Option<Object<'a>>,
    /// Each with its id.
    pub fields: Vec<(i32, Part<'a>)>,
}

#[derive(Clone, Debug)]
pub enum Part<'a> {
    /// The base's field at this position.
    Kept(usize),
    /// A value that stands alone, among the bytes that [`Draft::write`] is given.
    Given(Range<usize>),
    Object(Box<Draft<'a>>),
}

impl Draft<'_> {
    pub fn schema_id(&self) -> i32 {
        schema_id(self.fields.iter().map(|(id, _)| *id))
    }

    pub fn write(&self, given: &[u8]) -> Result<Vec<u8>, Error> {
        let source = self.base.map_or(&[][..], |base| base.buffer);
        let mut out = Vec::with_capacity(HEADER_BYTES + source.len() + given.len() + 4 * self.fields.len());
        let mut work = Work::for_source(source, Form::AsWritten);
        let has_handles = !source.is_empty() && !wrap::is_without_handles(source);
        self.write_to(&mut Rewriter::new(source, Form::AsWritten, &mut out, &mut work), given, has_handles)?;
        if work.is_torn { Err(Error::DanglingHandle) } else { Ok(out) }
    }

    /// Where there are no handles, which would have to be moved, kept fields are copied as they stand.
    fn write_to(&self, to: &mut Rewriter, given: &[u8], has_handles: bool) -> Result<(), Error> {
        let start = to.out.len();
        to.out.extend_from_slice(&[code::OBJECT, object::VERSION, 0, 0]);
        to.out.extend_from_slice(&self.type_id.to_le_bytes());
        to.out.resize(start + HEADER_BYTES, 0);
        let base = self.base.filter(|_| has_handles);
        let earlier_copy = base.and_then(|base| to.written.insert(base.start, start));

        let mut slots = Vec::with_capacity(self.fields.len());
        for (_, part) in &self.fields {
            slots.push(Slot { field_id: None, offset: to.out.len() - start });
            match (part, &self.base) {
                (Part::Given(range), _) => to.out.extend_from_slice(&given[range.clone()]),
                (Part::Kept(at), Some(base)) if has_handles => {
                    _ = to.copy(base.field_start(*at)?, Place::InObject, 1)?
                }
                (Part::Kept(at), Some(base)) => to.out.extend_from_slice(base.field_bytes(*at)?),
                (Part::Kept(_), None) => to.out.push(code::NULL),
                (Part::Object(inner), _) if inner.base.is_none_or(|base| std::ptr::eq(base.buffer, to.source)) => {
                    inner.write_to(to, given, has_handles)?;
                }
                // It came in an envelope, and Java reads such a field only from one.
                (Part::Object(inner), _) => wrap::write_envelope(to.out, &inner.write(given)?),
            }
        }
        let raw_start = to.out.len() - start;
        let mut flags = flag::USER_TYPE | flag::COMPACT_FOOTER | object::footer_flags(slots.last());
        if let Some(base) = self.base.filter(|base| !base.raw_data().is_empty()) {
            to.copy_raw_data(base.start + base.raw_start, base.raw_data());
            flags |= flag::HAS_RAW_DATA;
        }
        object::seal(to.out, start, HEADER_BYTES..raw_start, &slots, flags, self.schema_id());

        // Another field that shared the base keeps it as it was.
        if let Some(base) = base {
            to.written.remove(&base.start);
            to.written.extend(earlier_copy.map(|copy| (base.start, copy)));
        }
        Ok(())
    }
}
