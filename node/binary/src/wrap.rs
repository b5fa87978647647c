//! The envelope (type 27) in which complex objects travel. It is taken off on the way in and put on on the way out,
//! so that what is stored does not depend on how it was sent.

use std::borrow::Cow;

use crate::rewrite::{Form, rewrite};
use crate::{Error, MAX_DEPTH, Object, Reader, code};

/// The buffer inside an envelope, and the position in it of the value that is meant.
pub(crate) fn open_envelope(value: &[u8]) -> Result<(&[u8], usize), Error> {
    let mut envelope = Reader::new(value);
    match envelope.u8()? {
        code::WRAPPED => {}
        found => return Err(Error::UnexpectedTypeCode { expected: code::WRAPPED, found }),
    }
    let buffer = envelope.sized()?;
    let root = envelope.i32()?.cast_unsigned() as usize;
    envelope.finish()?;
    match buffer.get(root) {
        None | Some(&code::WRAPPED) => Err(Error::MalformedEnvelope),
        Some(_) => Ok((buffer, root)),
    }
}

/// Takes a value out of its envelope; any other value is returned as it is.
///
/// Java sends an object that it read from a field of another inside the whole buffer of that other. Only then is a
/// copy made, since its handles may point anywhere in that buffer. It keeps its envelope if they may be in raw data.
#[inline]
pub fn unwrap(value: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    if value.first() != Some(&code::WRAPPED) {
        return Ok(Cow::Borrowed(value));
    }
    match open_envelope(value)? {
        (buffer, 0) => Reader::new(buffer).value().map(Cow::Borrowed),
        (buffer, root) => Ok(rewrite(buffer, root, Form::AsWritten)?.map_or(value.into(), |copy| copy.bytes.into())),
    }
}

/// Appends a stored value as Ignite sends it: in an envelope if it is a complex object, and with an envelope around
/// each complex object among its elements if it is an array, a collection or a map. An array that gets
/// envelopes becomes an `Object[]`, since Java could not store them in one of any other class.
///
/// A container that may hold handles goes out unchanged, because envelopes would move their targets. The clients
/// that can read handles also read bare objects.
#[inline]
pub fn write_wrapped(out: &mut Vec<u8>, value: &[u8]) {
    match value.first() {
        Some(&code::OBJECT) => write_envelope(out, value),
        Some(&code) if code::is_container(code) => {
            let start = out.len();
            if wrap_elements(out, &mut Reader::new(value), 0).is_none() {
                out.truncate(start);
                out.extend_from_slice(value);
            }
        }
        _ => out.extend_from_slice(value),
    }
}

pub(crate) fn write_envelope(out: &mut Vec<u8>, object: &[u8]) {
    out.push(code::WRAPPED);
    out.extend_from_slice(&(object.len() as u32).to_le_bytes());
    out.extend_from_slice(object);
    out.extend_from_slice(&0_i32.to_le_bytes());
}

/// Returns how many envelopes it wrote, or `None` if the value has to go out unchanged.
fn wrap_elements(out: &mut Vec<u8>, reader: &mut Reader, depth: usize) -> Option<usize> {
    let start = reader.position();
    let code = reader.peek().ok()?;
    if !code::is_container(code) || depth >= MAX_DEPTH {
        skip_without_handles(reader, depth)?;
        // pyignite takes the first object in an envelope, whichever is meant.
        match &*unwrap(reader.since(start)).ok()? {
            object @ [code::OBJECT, ..] => write_envelope(out, object),
            _ => out.extend_from_slice(reader.since(start)),
        }
        return Some(usize::from(code == code::OBJECT));
    }
    reader.u8().ok()?;
    let count = reader.element_count(code).ok()?;
    let head = out.len()..out.len() + reader.since(start).len();
    out.extend_from_slice(reader.since(start));
    let envelopes = (0..count).map(|_| wrap_elements(out, reader, depth + 1)).sum::<Option<usize>>()?;
    if code == code::OBJECT_ARRAY && envelopes > 0 {
        // The elements' type lies between the code and the count.
        out.splice(head.start + 1..head.end - 4, code::ANY_OBJECT.to_le_bytes());
    }
    Some(envelopes)
}

/// Whether a value is certain to hold no handle.
pub(crate) fn is_without_handles(value: &[u8]) -> bool {
    skip_without_handles(&mut Reader::new(value), 0).is_some()
}

/// Steps over one value; `None` unless it is certain to hold no handle.
fn skip_without_handles(reader: &mut Reader, depth: usize) -> Option<()> {
    match reader.peek().ok()? {
        _ if depth >= MAX_DEPTH => None,
        code::HANDLE => None,
        code::OBJECT => {
            let object = Object::parse(reader.value().ok()?).ok()?;
            let mut fields = Reader::new(object.data());
            while object.raw_start == object.footer_start && !fields.rest().is_empty() {
                skip_without_handles(&mut fields, depth + 1)?;
            }
            fields.finish().ok()
        }
        code if code::is_container(code) || code == code::PROXY => {
            reader.u8().ok()?;
            (0..reader.element_count(code).ok()?).try_for_each(|_| skip_without_handles(reader, depth + 1))
        }
        _ => reader.value().ok().map(drop),
    }
}
