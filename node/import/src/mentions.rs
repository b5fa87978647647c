//! Finding the types that a value needs in order to be read.
//!
//! Fields and containers are walked exactly. Raw data and Java's serialized objects have no structure that can be
//! walked without their classes, so there whatever looks like a type id is a guess, for the source to confirm.
//!
//! The walk keeps its own stack and reads each byte once, since a linked list of any length is a fine value.

use std::sync::LazyLock;

use firesteel_binary::{Error, Object, Reader, code, string_hash};

/// The bytes that come before a class's id in a serialized object: for an array, a class, an enum, an externalizable
/// object and a serializable one.
const SERIAL_MARKS: [u8; 5] = [17, 28, 100, 101, 102];
/// The codes that come before a type's id in raw data. Complex objects are told by their headers.
const RAW_MARKS: [u8; 5] = [code::ENUM, code::BINARY_ENUM, code::ENUM_ARRAY, code::OBJECT_ARRAY, code::CLASS];
/// The type of a value whose class name follows, and that of the elements of an `Object[]`.
const NO_TYPES: [i32; 2] = [0, -1];

/// All of `java.time` is serialized as this class. It is common, and holds nothing but numbers.
static JAVA_TIME: LazyLock<i32> = LazyLock::new(|| string_hash("java.time.Ser"));

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Mention {
    /// `variant` is a schema's id or an enum's ordinal. A type gains those while the source is written to.
    Type {
        id: i32,
        variant: i32,
    },
    GuessedType(i32),
    /// Classes that are serialized have a name and no binary type.
    GuessedClass(i32),
}

enum Stretch<'a> {
    /// Values end to end. A container's elements follow its head, so they need no nesting.
    Values(&'a [u8]),
    Raw(&'a [u8]),
}

struct Walk<'a, F> {
    pending: Vec<Stretch<'a>>,
    found: F,
}

pub(crate) fn find(value: &[u8], found: impl FnMut(Mention)) {
    let (mut walk, mut next) = (Walk { pending: Vec::new(), found }, Some(Stretch::Values(value)));
    while let Some(stretch) = next {
        match stretch {
            Stretch::Values(bytes) => walk.values(bytes),
            Stretch::Raw(bytes) => walk.raw(bytes),
        }
        next = walk.pending.pop();
    }
}

impl<'a, F: FnMut(Mention)> Walk<'a, F> {
    fn values(&mut self, bytes: &'a [u8]) {
        let mut reader = Reader::new(bytes);
        while let rest @ [code, ..] = reader.rest() {
            if self.step(*code, &mut reader).is_err() {
                // It is copied all the same, and may be of a kind that a later Ignite added.
                return self.pending.push(Stretch::Raw(rest));
            }
        }
    }

    /// Over a value, or the head of a container.
    fn step(&mut self, code: u8, reader: &mut Reader<'a>) -> Result<(), Error> {
        match code {
            code::OBJECT => self.object(reader.value()?)?,
            code::OPTIMIZED => self.serialized(&reader.value()?[5..]),
            code::WRAPPED => {
                let envelope = reader.value()?;
                self.pending.push(Stretch::Values(&envelope[5..envelope.len() - 4]));
            }
            code::HANDLE => reader.take(5).map(drop)?,
            code::COLLECTION | code::MAP => reader.take(6).map(drop)?,
            code::ENUM | code::BINARY_ENUM => {
                let id = reader.u8().and_then(|_| type_reference(reader))?;
                self.mention(id, reader.i32()?);
            }
            code::OBJECT_ARRAY | code::ENUM_ARRAY | code::CLASS => {
                self.mention(reader.u8().and_then(|_| type_reference(reader))?, 0);
                reader.take(if code == code::CLASS { 0 } else { 4 })?;
            }
            code::PROXY => {
                // None counts unless all can be read, since the same bytes are otherwise searched as raw data.
                let count = reader.u8().and_then(|_| reader.count())?;
                let ids = (0..count).map(|_| type_reference(reader)).collect::<Result<Vec<_>, _>>()?;
                ids.into_iter().for_each(|id| self.mention(id, 0));
            }
            _ => reader.value().map(drop)?,
        }
        Ok(())
    }

    fn mention(&mut self, id: i32, variant: i32) {
        if !NO_TYPES.contains(&id) {
            (self.found)(Mention::Type { id, variant });
        }
    }

    fn object(&mut self, bytes: &'a [u8]) -> Result<(), Error> {
        let object = Object::parse(bytes)?;
        self.mention(object.type_id(), object.schema_id());
        let (fields, raw) = object.data().split_at(object.data().len() - object.raw_data().len());
        self.pending.push(Stretch::Values(fields));
        self.pending.extend((!raw.is_empty()).then_some(Stretch::Raw(raw)));
        Ok(())
    }

    fn raw(&mut self, mut bytes: &'a [u8]) {
        while let [code, rest @ ..] = bytes {
            let whole = || Reader::new(bytes).value().ok();
            let mut length = 1;
            match *code {
                code::OBJECT => length = whole().filter(|it| self.object(it).is_ok()).map_or(1, <[u8]>::len),
                code::OPTIMIZED if rest.get(4).is_some_and(|mark| SERIAL_MARKS.contains(mark)) => {
                    length = whole().inspect(|it| self.serialized(&it[5..])).map_or(1, <[u8]>::len);
                }
                code if RAW_MARKS.contains(&code) => {
                    id_at(rest).into_iter().for_each(|id| (self.found)(Mention::GuessedType(id)));
                }
                _ => {}
            }
            bytes = &bytes[length..];
        }
    }

    fn serialized(&mut self, bytes: &[u8]) {
        let ids = (0..bytes.len()).filter(|&at| SERIAL_MARKS.contains(&bytes[at]));
        for (at, id) in ids.filter_map(|at| Some((at, id_at(&bytes[at + 1..])?))) {
            match at {
                0 if id == *JAVA_TIME => return self.mention(id, 0),
                0 => self.mention(id, 0),
                _ => (self.found)(Mention::GuessedClass(id)),
            }
        }
    }
}

fn type_reference(reader: &mut Reader) -> Result<i32, Error> {
    let id = reader.i32()?;
    if id == 0 {
        reader.optional_string()?;
    }
    Ok(id)
}

fn id_at(bytes: &[u8]) -> Option<i32> {
    bytes.first_chunk().copied().map(i32::from_le_bytes).filter(|id| !NO_TYPES.contains(id))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// With a footer of one field.
    pub fn object(type_id: i32, fields: &[u8], raw: &[u8]) -> Vec<u8> {
        let [raw_start, footer] = [0, raw.len()].map(|past| (24 + fields.len() + past) as i32);
        let numbers = [type_id, 0, footer + 5, 77, footer].map(i32::to_le_bytes).concat();
        [&[code::OBJECT, 1, 47, 0][..], &numbers, fields, raw, &[24], &raw_start.to_le_bytes()].concat()
    }

    fn coded(code: u8, numbers: &[i32]) -> Vec<u8> {
        [code].into_iter().chain(numbers.iter().flat_map(|number| number.to_le_bytes())).collect()
    }

    fn serialized(body: &[u8]) -> Vec<u8> {
        [&coded(code::OPTIMIZED, &[body.len() as i32])[..], body].concat()
    }

    fn found(value: &[u8]) -> Vec<Mention> {
        let mut all = Vec::new();
        find(value, |mention| all.push(mention));
        all.sort_unstable();
        all
    }

    #[test]
    fn types_are_found_at_any_depth_and_guessed_where_nothing_can_be_walked() {
        let fields = [
            coded(code::ENUM, &[1002, 5]),
            coded(code::HANDLE, &[33]),
            [coded(code::MAP, &[1]), vec![1], coded(code::CLASS, &[1003]), coded(code::OBJECT_ARRAY, &[1004, 0])]
                .concat(),
            // Bytes that would be an enum are not one here.
            [coded(code::BYTE_ARRAY, &[9]), coded(code::ENUM, &[666, 0])].concat(),
            serialized(&[coded(101, &[1005]), coded(102, &[1006])].concat()),
            serialized(&[coded(101, &[*JAVA_TIME]), coded(102, &[666])].concat()),
        ];
        let raw = [vec![103, 9], object(1007, &[code::NULL], &[]), coded(code::ENUM, &[1008, 0])].concat();
        let exact = [(1001, 77), (1002, 5), (1003, 0), (1004, 0), (1005, 0), (1007, 77), (*JAVA_TIME, 0)];
        let exact = exact.map(|(id, variant)| Mention::Type { id, variant });
        let expected = [&exact[..], &[Mention::GuessedType(1008), Mention::GuessedClass(1006)]].concat();
        assert_eq!(found(&object(1001, &fields.concat(), &raw)), expected);
    }

    #[test]
    fn a_proxy_that_is_cut_short_names_no_type() {
        let types = [1001, 1002].map(|id| Mention::Type { id, variant: 0 });
        assert_eq!(found(&coded(code::PROXY, &[2, 1001, 1002])), types);
        assert_eq!(found(&coded(code::PROXY, &[3, 1001, 1002])), []);
    }

    #[test]
    fn a_long_linked_list_needs_no_stack() {
        let list = (0..5000).fold(coded(code::ENUM, &[1, 0]), |next, _| object(2, &next, &[]));
        let walk = std::thread::Builder::new().stack_size(64 << 10).spawn(move || found(&list));
        let all = walk.unwrap().join().unwrap();
        assert_eq!((all.len(), all[0]), (5001, Mention::Type { id: 1, variant: 0 }));
    }
}
