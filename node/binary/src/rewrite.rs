//! Copies a value part by part, for the two cases where its bytes cannot stay as they are: it is cut out of a larger
//! buffer that its handles point into, or it is a key and has to take the one form that all clients share.
//!
//! Whatever a handle can point at is written once, where it is first met, and is a handle from then on. So shared and
//! cyclic references survive, and what lay outside the value is drawn in. Raw data cannot be walked and is copied as
//! it stands, so a value cannot be copied at all if that would part a handle in its raw data from its target.

use std::collections::HashMap;

use crate::code::kind;
use crate::leaf::write_canonical_leaf;
use crate::object::{self, HEADER_BYTES, SPARE_HASHING_BYTES, Slot, flag};
use crate::{Error, MAX_DEPTH, Object, Reader, code, le_bytes, wrap};

/// How many times over the source may be read. An honest value is read once, and a part of it again if a handle draws
/// in what surrounds that part. Handles into the middle of other values could have the same bytes read without end.
const MAX_READINGS: usize = 2;
/// How much more may be read in order to repeat what is shared.
const MAX_REPEATED_BYTES: usize = 1 << 20;

/// The most objects and containers in a value that is copied. Each is remembered, at several times its smallest size.
pub(crate) const MAX_PARTS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Keeps the writer's choice of footer.
    AsWritten,
    /// What Java writes with compact footers.
    Canonical,
    /// For a value that is canonical already: repeats what it shares, and sorts its hash sets and hash maps.
    Plain,
}

/// Where a value stands. Java reads a field that it wrote in an envelope only from an envelope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Free,
    InObject,
}

pub(crate) struct Rewritten {
    pub bytes: Vec<u8>,
    /// Whether [`Form::Plain`] may change it.
    pub has_choices: bool,
}

/// A copy of the value at `root` that needs nothing else of `source`, or `None` if its raw data does not allow one.
pub(crate) fn rewrite(source: &[u8], root: usize, form: Form) -> Result<Option<Rewritten>, Error> {
    let mut bytes = Vec::new();
    let mut work = Work::for_source(source, form);
    Rewriter::new(source, form, &mut bytes, &mut work).copy(root, Place::Free, 0)?;
    Ok((!work.is_torn).then_some(Rewritten { bytes, has_choices: work.handles > 0 || work.has_unordered }))
}

/// The flags and schema id that `object` has in `form`, given the last entry of its footer.
pub(crate) fn layout(object: &Object, form: Form, last: Option<&Slot>) -> (u16, i32) {
    let mut flags = object.flags & !(flag::OFFSET_WIDTH | flag::HAS_SCHEMA);
    // Only a registered user type has a schema on record, which a reader needs for a compact footer.
    if form != Form::AsWritten && flags & flag::USER_TYPE != 0 && object.type_id != object::UNREGISTERED_TYPE {
        flags |= flag::COMPACT_FOOTER;
    }
    // For no fields Java writes another id than the other clients, and reads any.
    let schema_id = if form != Form::AsWritten && last.is_none() { 0 } else { object.schema_id };
    (flags | object::footer_flags(last), schema_id)
}

pub(crate) struct Work {
    // What is left to spend, which keeps both time and memory linear in the size of the source.
    reading: usize,
    hashing: usize,
    parts: usize,
    /// How many have been written, with those that raw data may hold.
    handles: usize,
    has_unordered: bool,
    /// What may be a handle in raw data no longer points at its target.
    pub is_torn: bool,
}

impl Work {
    pub fn for_source(source: &[u8], form: Form) -> Self {
        let spare = if form == Form::Plain { MAX_REPEATED_BYTES } else { 0 };
        let reading = source.len().saturating_mul(MAX_READINGS).saturating_add(spare);
        let hashing = reading.saturating_add(SPARE_HASHING_BYTES);
        Self { reading, hashing, parts: MAX_PARTS, handles: 0, has_unordered: false, is_torn: false }
    }
}

fn spend(left: &mut usize, bytes: usize) -> Result<(), Error> {
    *left = left.checked_sub(bytes).ok_or(Error::TooTangled)?;
    Ok(())
}

pub(crate) struct Rewriter<'a> {
    pub source: &'a [u8],
    form: Form,
    pub out: &'a mut Vec<u8>,
    work: &'a mut Work,
    /// From the position in `source` of each object and container that a handle may point at to its position in `out`.
    pub written: HashMap<usize, usize>,
}

impl<'a> Rewriter<'a> {
    pub fn new(source: &'a [u8], form: Form, out: &'a mut Vec<u8>, work: &'a mut Work) -> Self {
        Self { source, form, out, work, written: HashMap::new() }
    }

    /// Copies the value at `at`, and returns where it ends in the source.
    pub fn copy(&mut self, at: usize, place: Place, depth: usize) -> Result<usize, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        let mut reader = Reader::at(self.source, at)?;
        let code = reader.peek()?;
        if code == code::HANDLE {
            reader.u8()?;
            let target = reader.handle_target()?;
            spend(&mut self.work.reading, reader.position() - at)?;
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
            spend(&mut self.work.reading, if code == code::OBJECT { HEADER_BYTES } else { skipped.len() })?;
        } else if code::is_handle_target(code) || code == code::PROXY {
            self.work.parts = self.work.parts.checked_sub(1).ok_or(Error::TooManyParts)?;
            self.written.insert(at, self.out.len());
            let end =
                if code == code::OBJECT { self.copy_object(at, depth) } else { self.copy_elements(at, place, depth) };
            if self.form == Form::Plain {
                self.written.remove(&at);
            }
            return end;
        } else {
            self.copy_leaf(reader.value()?, place, depth)?;
        }
        Ok(reader.position())
    }

    fn copy_elements(&mut self, at: usize, place: Place, depth: usize) -> Result<usize, Error> {
        let mut reader = Reader::at(self.source, at)?;
        let code = reader.u8()?;
        let count = reader.element_count(code)?;
        let head = reader.since(at);
        spend(&mut self.work.reading, head.len())?;
        self.out.extend_from_slice(head);
        let per_item = match (code, head[head.len() - 1].cast_signed()) {
            (code::COLLECTION, kind::HASH_SET) if count > 1 => Some(1),
            (code::MAP, kind::HASH_MAP) if count > 2 => Some(2),
            _ => None,
        };
        self.work.has_unordered |= per_item.is_some();
        let mut next = reader.position();
        let Some(per_item) = per_item.filter(|_| self.form == Form::Plain) else {
            return (0..count).try_fold(next, |next, _| self.copy(next, place, depth + 1));
        };

        self.work.parts = self.work.parts.checked_sub(count).ok_or(Error::TooManyParts)?;
        let (start, handles, mut items) = (self.out.len(), self.work.handles, Vec::new());
        for _ in 0..count / per_item {
            let item = self.out.len() - start;
            next = (0..per_item).try_fold(next, |next, _| self.copy(next, place, depth + 1))?;
            items.push(item..self.out.len() - start);
        }
        // An item with a handle in it cannot move.
        if self.work.handles == handles {
            let unsorted = self.out.split_off(start);
            spend(&mut self.work.hashing, unsorted.len())?;
            items.sort_unstable_by_key(|item| &unsorted[item.clone()]);
            items.into_iter().for_each(|item| self.out.extend_from_slice(&unsorted[item]));
        }
        Ok(next)
    }

    /// Writes a handle to the copy of what is at `target`, if there is such a copy.
    fn write_handle(&mut self, target: usize) -> bool {
        let Some(&copy) = self.written.get(&target) else { return false };
        let distance = self.out.len() - copy;
        self.work.handles += 1;
        self.out.push(code::HANDLE);
        self.out.extend_from_slice(&le_bytes(distance));
        true
    }

    fn copy_leaf(&mut self, value: &[u8], place: Place, depth: usize) -> Result<(), Error> {
        if self.form != Form::AsWritten && value[0] == code::WRAPPED {
            return self.copy_envelope(value, place, depth);
        }
        spend(&mut self.work.reading, value.len())?;
        if self.form == Form::AsWritten {
            self.out.extend_from_slice(value);
            return Ok(());
        }
        write_canonical_leaf(self.out, value)
    }

    /// Leaves nothing in the envelope but the object that is meant, and keeps the envelope only where it has to.
    fn copy_envelope(&mut self, value: &[u8], place: Place, depth: usize) -> Result<(), Error> {
        let (buffer, root) = wrap::open_envelope(value)?;
        spend(&mut self.work.reading, value.len() - buffer.len())?;
        if place == Place::InObject {
            self.out.extend_from_slice(&[code::WRAPPED, 0, 0, 0, 0]);
        }
        let start = self.out.len();
        Rewriter::new(buffer, self.form, self.out, self.work).copy(root, place, depth + 1)?;
        if place == Place::InObject {
            let length = le_bytes(self.out.len() - start);
            self.out[start - 4..start].copy_from_slice(&length);
            self.out.extend_from_slice(&le_bytes(0));
        }
        Ok(())
    }

    /// Any five bytes in it that would be a sound handle to something before it are taken for one.
    pub fn copy_raw_data(&mut self, at: usize, raw: &[u8]) {
        for (index, _) in raw.windows(5).enumerate().filter(|(_, bytes)| bytes[0] == code::HANDLE) {
            let target = Reader::at(self.source, at + index + 1).and_then(|mut handle| handle.handle_target());
            if let Some(target) = target.ok().filter(|&to| to < at && code::is_handle_target(self.source[to])) {
                self.work.handles += 1;
                self.work.is_torn |= self.written.get(&target).map(|copy| self.out.len() - copy) != Some(at - target);
            }
        }
        self.out.extend_from_slice(raw);
    }

    fn copy_object(&mut self, at: usize, depth: usize) -> Result<usize, Error> {
        let object = Object::parse_at(self.source, at)?;
        spend(&mut self.work.reading, object.length - (object.raw_start - object.fields_start))?;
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
        self.copy_raw_data(at + object.raw_start, object.raw_data());
        spend(&mut self.work.hashing, self.out.len() - start)?;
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
