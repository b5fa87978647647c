//! Complex objects: a header, the fields one after another, raw data that only the owner's class can read, and a
//! footer that says where each field starts.
//!
//! A *full* footer names each field by its id. A *compact* one holds only offsets, in the order of a schema that the
//! writer registered with the cluster.

use std::ops::Range;

use crate::hash::bytes_hash;
use crate::{BinaryType, Error, Reader, code, le_bytes};

pub(crate) const HEADER_BYTES: usize = 24;
pub(crate) const VERSION: u8 = 1;
/// The type id of an object whose class name follows its header.
pub(crate) const UNREGISTERED_TYPE: i32 = 0;
/// The classes as which Java writes a `TreeMap` and a `TreeSet`. Their raw data: a comparator, a count, the elements.
pub(crate) const TREE_MAP: &str = "org.apache.ignite.internal.binary.BinaryTreeMap";
pub(crate) const TREE_SET: &str = "org.apache.ignite.internal.binary.BinaryTreeSet";
/// An object's hash covers all that is nested in it, so deep nesting hashes the same bytes many times. This much on top
/// of a multiple of its size keeps any depth possible for a value of ordinary size, at some tens of milliseconds.
pub(crate) const SPARE_HASHING_BYTES: usize = 64 << 20;

pub(crate) mod flag {
    pub const USER_TYPE: u16 = 1;
    pub const HAS_SCHEMA: u16 = 2;
    pub const HAS_RAW_DATA: u16 = 4;
    pub const ONE_BYTE_OFFSETS: u16 = 8;
    pub const TWO_BYTE_OFFSETS: u16 = 16;
    pub const COMPACT_FOOTER: u16 = 32;
    pub const OFFSET_WIDTH: u16 = ONE_BYTE_OFFSETS | TWO_BYTE_OFFSETS;
}

/// The type id of a complex object; `None` for every other value.
#[inline]
pub fn object_type_id(value: &[u8]) -> Option<i32> {
    match *value {
        [code::OBJECT, _, _, _, a, b, c, d, ..] => Some(i32::from_le_bytes([a, b, c, d])),
        _ => None,
    }
}

/// How many bytes of an object follow its type code, given the bytes after that code.
pub(crate) fn length_after_code(after_code: &[u8]) -> Result<usize, Error> {
    let mut header = Reader::new(after_code);
    if header.u8()? != VERSION {
        return Err(Error::MalformedObject("unknown layout version"));
    }
    let _flags_type_and_hash = header.take(10)?;
    match usize::try_from(header.i32()?) {
        Ok(length) if length >= HEADER_BYTES => Ok(length - 1),
        _ => Err(Error::MalformedObject("it is shorter than its header")),
    }
}

#[inline]
fn offset_width(flags: u16) -> usize {
    match flags & flag::OFFSET_WIDTH {
        0 => 4,
        flag::TWO_BYTE_OFFSETS => 2,
        _ => 1,
    }
}

/// The flags that say whether there is a footer and how wide its offsets are, given its last entry.
pub(crate) fn footer_flags(last: Option<&Slot>) -> u16 {
    match last.map(|slot| slot.offset) {
        None => 0,
        Some(..0x100) => flag::HAS_SCHEMA | flag::ONE_BYTE_OFFSETS,
        Some(..0x1_0000) => flag::HAS_SCHEMA | flag::TWO_BYTE_OFFSETS,
        Some(_) => flag::HAS_SCHEMA,
    }
}

/// Ends the object that begins at `start` and is written up to its footer: adds that, and fills in its header.
/// `fields` counts from `start`, and whatever follows them is raw data.
pub(crate) fn seal(out: &mut Vec<u8>, start: usize, fields: Range<usize>, slots: &[Slot], flags: u16, schema_id: i32) {
    let hash = bytes_hash(&out[start + fields.start..]);
    let footer_start = out.len() - start;
    for slot in slots {
        if let Some(id) = slot.field_id.filter(|_| flags & flag::COMPACT_FOOTER == 0) {
            out.extend_from_slice(&id.to_le_bytes());
        }
        out.extend_from_slice(&le_bytes(slot.offset)[..offset_width(flags)]);
    }
    if !slots.is_empty() && flags & flag::HAS_RAW_DATA != 0 {
        out.extend_from_slice(&le_bytes(fields.end));
    }
    let length = out.len() - start;
    let header = &mut out[start..start + HEADER_BYTES];
    header[2..4].copy_from_slice(&flags.to_le_bytes());
    header[8..12].copy_from_slice(&hash.to_le_bytes());
    header[12..16].copy_from_slice(&le_bytes(length));
    header[16..20].copy_from_slice(&schema_id.to_le_bytes());
    header[20..24].copy_from_slice(&le_bytes(if slots.is_empty() { fields.end } else { footer_start }));
}

/// A view of one complex object whose parts are known to lie in order and within it.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    /// The whole value that the object is part of, since a field may be a handle to anything before it.
    pub(crate) buffer: &'a [u8],
    pub(crate) start: usize,
    pub(crate) flags: u16,
    pub(crate) type_id: i32,
    /// Written in place of a type id by a client that could not register the class.
    pub(crate) class_name: Option<&'a str>,
    pub(crate) hash: i32,
    pub(crate) schema_id: i32,
    // Offsets from `start`.
    pub(crate) fields_start: usize,
    pub(crate) raw_start: usize,
    pub(crate) footer_start: usize,
    pub(crate) length: usize,
    footer: &'a [u8],
}

/// One entry of a footer.
pub(crate) struct Slot {
    /// Known only from a full footer.
    pub field_id: Option<i32>,
    pub offset: usize,
}

impl<'a> Object<'a> {
    /// The object that `value` starts with.
    pub fn parse(value: &'a [u8]) -> Result<Self, Error> {
        Self::parse_at(value, 0)
    }

    pub(crate) fn parse_at(buffer: &'a [u8], start: usize) -> Result<Self, Error> {
        let bytes = Reader::at(buffer, start)?.value()?;
        let mut header = Reader::new(bytes);
        match header.u8()? {
            code::OBJECT => header.u8()?,
            found => return Err(Error::UnexpectedTypeCode { expected: code::OBJECT, found }),
        };
        let flags = header.i16()?.cast_unsigned();
        let (type_id, hash, _length, schema_id) = (header.i32()?, header.i32()?, header.i32()?, header.i32()?);
        let stated_offset = header.i32()?.cast_unsigned() as usize;
        let class_name = (type_id == UNREGISTERED_TYPE).then(|| header.string()).transpose()?;
        let (fields_start, length) = (header.position(), bytes.len());
        let (raw_start, footer_start, footer_end) =
            match (flags & flag::HAS_SCHEMA != 0, flags & flag::HAS_RAW_DATA != 0) {
                (true, true) => {
                    let raw_start = Reader::at(bytes, length - 4)?.i32()?.cast_unsigned() as usize;
                    (raw_start, stated_offset, length - 4)
                }
                (true, false) => (stated_offset, stated_offset, length),
                (false, true) => (stated_offset, length, length),
                (false, false) => (length, length, length),
            };
        if ![fields_start, raw_start, footer_start, footer_end].is_sorted() {
            return Err(Error::MalformedObject("its parts overlap or lie outside it"));
        }
        let footer = &bytes[footer_start..footer_end];
        let object = Self {
            buffer,
            start,
            flags,
            type_id,
            class_name,
            hash,
            schema_id,
            fields_start,
            raw_start,
            footer_start,
            length,
            footer,
        };
        if !footer.len().is_multiple_of(object.slot_bytes()) {
            return Err(Error::MalformedObject("its footer ends in the middle of an entry"));
        }
        Ok(object)
    }

    pub fn type_id(&self) -> i32 {
        self.type_id
    }

    /// Its type id, or that of the class name that it spells out instead.
    #[inline]
    pub fn class_id(&self) -> i32 {
        self.class_name.map_or(self.type_id, crate::name_id)
    }

    #[inline]
    pub fn schema_id(&self) -> i32 {
        self.schema_id
    }

    /// The value of a field, or `None` if this object was written without it. A handle is followed to its target.
    ///
    /// `ty` is needed only for a compact footer.
    pub fn field(&self, field_id: i32, ty: Option<&BinaryType>) -> Result<Option<&'a [u8]>, Error> {
        let Some(position) = self.field_ids(ty)?.iter().position(|&id| id == field_id) else { return Ok(None) };
        let mut field = Reader::at(&self.buffer[..self.start + self.raw_start], self.field_start(position)?)?;
        if field.peek()? == code::HANDLE {
            field.u8()?;
            field = Reader::at(self.buffer, field.handle_target()?)?;
        }
        field.value_within_buffer().map(Some)
    }

    pub(crate) fn bytes(&self) -> &'a [u8] {
        &self.buffer[self.start..self.start + self.length]
    }

    /// The fields and the raw data: what the hash in the header covers.
    pub fn data(&self) -> &'a [u8] {
        &self.bytes()[self.fields_start..self.footer_start]
    }

    pub fn raw_data(&self) -> &'a [u8] {
        &self.bytes()[self.raw_start..self.footer_start]
    }

    #[inline]
    fn slot_bytes(&self) -> usize {
        offset_width(self.flags) + if self.flags & flag::COMPACT_FOOTER == 0 { 4 } else { 0 }
    }

    /// Where the field at a position begins.
    #[inline]
    pub(crate) fn offset(&self, position: usize) -> Option<usize> {
        let end = (position + 1) * self.slot_bytes();
        Some(match *self.footer.get(end - offset_width(self.flags)..end)? {
            [a] => a.into(),
            [a, b] => u16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]) as usize,
            _ => return None,
        })
    }

    #[inline]
    pub(crate) fn slots(&self) -> impl ExactSizeIterator<Item = Slot> + use<'a> {
        let width = offset_width(self.flags);
        self.footer.chunks_exact(self.slot_bytes()).map(move |slot| {
            let (id, offset) = slot.split_at(slot.len() - width);
            Slot {
                field_id: id.try_into().ok().map(i32::from_le_bytes),
                offset: offset.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)),
            }
        })
    }
}
