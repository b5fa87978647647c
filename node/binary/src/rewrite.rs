//! Copies a value part by part, for the two cases where its bytes cannot stay as they are: it is cut out of a larger
//! buffer that its handles point into, or it is a key and has to take the one form that all clients share.
//!
//! Whatever a handle can point at is written once, where it is first met, and is a handle from then on. So shared and
//! cyclic references survive, and what lay outside the value is drawn in. Raw data cannot be walked and is copied as
//! it stands.

use std::collections::HashMap;

use crate::object::{self, HEADER_BYTES, SPARE_HASHING_BYTES, Slot, flag};
use crate::{Decimal, Error, MAX_DEPTH, Object, Reader, code, le_bytes, wrap};

/// How many times over the source may be read. An honest value is read once, and a part of it again if a handle draws
/// in what surrounds that part. Handles into the middle of other values could have the same bytes read without end.
const MAX_READINGS: usize = 2;

/// The most objects and containers in a value that is copied. Each is remembered, at several times its smallest size.
pub(crate) const MAX_PARTS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Keeps the writer's choice of footer.
    AsWritten,
    /// What Java writes with compact footers.
    Canonical,
}

/// Where a value stands. A field's type is registered and read back as registered, so its code must not change.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Free,
    InObject,
}

/// A copy of the value at `root` that needs nothing else of `source`.
pub(crate) fn rewrite(source: &[u8], root: usize, form: Form) -> Result<Vec<u8>, Error> {
    let mut out = Vec::new();
    let reading = source.len().saturating_mul(MAX_READINGS);
    let mut budget = Budget { reading, hashing: reading.saturating_add(SPARE_HASHING_BYTES) };
    Rewriter::new(source, form, &mut out, &mut budget).copy(root, Place::Free, 0)?;
    Ok(out)
}

/// The flags and schema id that `object` has in `form`, given the last entry of its footer.
pub(crate) fn layout(object: &Object, form: Form, last: Option<&Slot>) -> (u16, i32) {
    let mut flags = object.flags & !(flag::OFFSET_WIDTH | flag::HAS_SCHEMA);
    // Only a registered user type has a schema on record, which a reader needs for a compact footer.
    if form == Form::Canonical && flags & flag::USER_TYPE != 0 && object.type_id != object::UNREGISTERED_TYPE {
        flags |= flag::COMPACT_FOOTER;
    }
    // Java writes another id for no fields and reads any; pyignite writes and reads only this one.
    let schema_id = if form == Form::Canonical && last.is_none() { 0 } else { object.schema_id };
    (flags | object::footer_flags(last), schema_id)
}

/// The bytes of work that are left, which keeps both time and memory linear in the size of the source.
struct Budget {
    reading: usize,
    hashing: usize,
}

fn spend(left: &mut usize, bytes: usize) -> Result<(), Error> {
    *left = left.checked_sub(bytes).ok_or(Error::TooTangled)?;
    Ok(())
}

struct Rewriter<'a> {
    source: &'a [u8],
    form: Form,
    out: &'a mut Vec<u8>,
    budget: &'a mut Budget,
    /// From the position in `source` of each object and container met so far to its position in `out`.
    written: HashMap<usize, usize>,
}

impl<'a> Rewriter<'a> {
    fn new(source: &'a [u8], form: Form, out: &'a mut Vec<u8>, budget: &'a mut Budget) -> Self {
        Self { source, form, out, budget, written: HashMap::new() }
    }

    /// Copies the value at `at`, and returns where it ends in the source.
    fn copy(&mut self, at: usize, place: Place, depth: usize) -> Result<usize, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        let mut reader = Reader::at(self.source, at)?;
        let code = reader.peek()?;
        if code == code::HANDLE {
            reader.u8()?;
            let target = reader.handle_target()?;
            spend(&mut self.budget.reading, reader.position() - at)?;
            if !self.write_handle(target) {
                // The target lies outside what has been copied so far, and takes the handle's place.
                if !code::is_handle_target(self.source[target]) {
                    return Err(Error::DanglingHandle);
                }
                self.copy(target, place, depth + 1)?;
            }
        } else if self.write_handle(at) {
            // We are inside something that was drawn in, and have come upon a part that was copied before it.
            let skipped = reader.value_within_buffer()?;
            spend(&mut self.budget.reading, if code == code::OBJECT { HEADER_BYTES } else { skipped.len() })?;
        } else if code == code::OBJECT {
            self.remember(at)?;
            return self.copy_object(at, depth);
        } else if code::is_container(code) || code == code::PROXY {
            self.remember(at)?;
            reader.u8()?;
            let count = reader.element_count(code)?;
            spend(&mut self.budget.reading, reader.position() - at)?;
            self.out.extend_from_slice(reader.since(at));
            return (0..count).try_fold(reader.position(), |next, _| self.copy(next, place, depth + 1));
        } else {
            self.copy_leaf(reader.value()?, place, depth)?;
        }
        Ok(reader.position())
    }

    /// Notes that the copy of what is at `at` begins here.
    fn remember(&mut self, at: usize) -> Result<(), Error> {
        self.written.insert(at, self.out.len());
        if self.written.len() > MAX_PARTS { Err(Error::TooManyParts) } else { Ok(()) }
    }

    /// Writes a handle to the copy of what is at `target`, if there is such a copy.
    fn write_handle(&mut self, target: usize) -> bool {
        let Some(&copy) = self.written.get(&target) else { return false };
        let distance = self.out.len() - copy;
        self.out.push(code::HANDLE);
        self.out.extend_from_slice(&le_bytes(distance));
        true
    }

    fn copy_leaf(&mut self, value: &[u8], place: Place, depth: usize) -> Result<(), Error> {
        if (self.form, place, value[0]) == (Form::Canonical, Place::Free, code::WRAPPED) {
            let (buffer, root) = wrap::open_envelope(value)?;
            spend(&mut self.budget.reading, value.len() - buffer.len())?;
            return Rewriter::new(buffer, self.form, self.out, self.budget).copy(root, place, depth + 1).map(drop);
        }
        spend(&mut self.budget.reading, value.len())?;
        match (self.form, place, value) {
            (Form::Canonical, _, [code::BOOL, truth]) => self.out.extend_from_slice(&[code::BOOL, (*truth).min(1)]),
            (Form::Canonical, _, [code::DECIMAL, ..]) => self.copy_shortest_decimal(value)?,
            (Form::Canonical, Place::Free, [code::BINARY_ENUM, body @ ..]) => {
                self.out.push(code::ENUM);
                self.out.extend_from_slice(body);
            }
            _ => self.out.extend_from_slice(value),
        }
        Ok(())
    }

    /// Drops leading zeros from the magnitude, and the sign from zero. The scale stays: in Java 1.0 is not 1.00.
    fn copy_shortest_decimal(&mut self, value: &[u8]) -> Result<(), Error> {
        let mut reader = Reader::new(value);
        self.out.push(reader.u8()?);
        Decimal::new(reader.i32()?, reader.sized()?).write(self.out);
        Ok(())
    }

    fn copy_object(&mut self, at: usize, depth: usize) -> Result<usize, Error> {
        let object = Object::parse_at(self.source, at)?;
        spend(&mut self.budget.reading, object.length - (object.raw_start - object.fields_start))?;
        let start = self.out.len();
        self.out.extend_from_slice(&object.bytes()[..object.fields_start]);

        let mut slots = Vec::new();
        let mut next = object.fields_start;
        for slot in object.slots() {
            if slot.offset != next || next >= object.raw_start {
                return Err(Error::MalformedObject("its footer does not match its fields"));
            }
            slots.push(Slot { offset: self.out.len() - start, ..slot });
            next = self.copy(at + next, Place::InObject, depth + 1)? - at;
        }
        if next != object.raw_start {
            return Err(Error::MalformedObject("its footer does not match its fields"));
        }
        let raw_start = self.out.len() - start;
        self.out.extend_from_slice(object.raw_data());
        spend(&mut self.budget.hashing, self.out.len() - start)?;
        let (flags, schema_id) = layout(&object, self.form, slots.last());
        object::seal(self.out, start, object.fields_start..raw_start, &slots, flags, schema_id);
        Ok(at + object.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_too_many_parts_is_refused() {
        let list = |count: usize| [&[code::COLLECTION][..], &le_bytes(count), &[1]].concat();
        let list_of_lists = |count| [list(count), list(0).repeat(count)].concat();
        assert!(rewrite(&list_of_lists(MAX_PARTS - 1), 0, Form::Canonical).is_ok());
        assert!(matches!(rewrite(&list_of_lists(MAX_PARTS), 0, Form::Canonical), Err(Error::TooManyParts)));
    }
}
