//! The bytes of requests and replies, with no I/O. The client and the benchmark's load generator both use it.

use super::{Cell, Error, NodeUuid};

pub mod op {
    pub const GET: i16 = 1000;
    pub const PUT: i16 = 1001;
    pub const PUT_ALL: i16 = 1004;
    pub const GET_AND_PUT: i16 = 1005;
    pub const REPLACE_IF_EQUALS: i16 = 1010;
    pub const REMOVE_KEY: i16 = 1016;
    pub const GET_SIZE: i16 = 1020;
    pub const LOCAL_PEEK: i16 = 1021;
    pub const GET_NAMES: i16 = 1050;
    pub const CREATE_WITH_CONFIGURATION: i16 = 1053;
    pub const DESTROY: i16 = 1056;
    pub const PARTITIONS: i16 = 1101;
    pub const SCAN: i16 = 2000;
    pub const SCAN_PAGE: i16 = 2001;
    pub const SQL: i16 = 2004;
    pub const SQL_PAGE: i16 = 2005;
    pub const QUERY_CONTINUOUS: i16 = 2006;
    pub const QUERY_CONTINUOUS_EVENT: i16 = 2007;
    pub const GET_BINARY_TYPE: i16 = 3002;
    pub const PUT_BINARY_TYPE: i16 = 3003;
    pub const TX_START: i16 = 4000;
    pub const TX_END: i16 = 4001;
    pub const ATOMIC_LONG_CREATE: i16 = 9000;
    pub const ATOMIC_LONG_ADD_AND_GET: i16 = 9004;
}

mod type_code {
    pub const INT: u8 = 3;
    pub const LONG: u8 = 4;
    pub const STRING: u8 = 9;
    pub const UUID: u8 = 10;
    pub const BYTES: u8 = 12;
    pub const NULL: u8 = 101;
}

const REPLY_IS_ERROR: i16 = 1;
const REPLY_HAS_TOPOLOGY: i16 = 2;
const REPLY_IS_NOTIFICATION: i16 = 4;

/// Java's `String.hashCode` of the name.
pub fn cache_id(name: &str) -> i32 {
    name.encode_utf16().fold(0, |hash: i32, unit| hash.wrapping_mul(31).wrapping_add(unit.into()))
}

/// Appends one frame to a buffer; dropping it fills in the frame's length.
pub struct Writer<'a> {
    buffer: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> Writer<'a> {
    pub fn frame(buffer: &'a mut Vec<u8>) -> Self {
        let start = buffer.len();
        buffer.extend([0; 4]);
        Self { buffer, start }
    }

    pub fn request(buffer: &'a mut Vec<u8>, op: i16, id: i64) -> Self {
        let mut writer = Self::frame(buffer);
        writer.i16(op).i64(id);
        writer
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.buffer.extend_from_slice(bytes);
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.raw(&[value])
    }

    pub fn i16(&mut self, value: i16) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn i32(&mut self, value: i32) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn i64(&mut self, value: i64) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn count(&mut self, count: usize) -> &mut Self {
        self.i32(count.try_into().expect("a count fits 31 bits"))
    }

    pub fn null(&mut self) -> &mut Self {
        self.u8(type_code::NULL)
    }

    pub fn long(&mut self, value: i64) -> &mut Self {
        self.u8(type_code::LONG).i64(value)
    }

    pub fn bytes(&mut self, value: &[u8]) -> &mut Self {
        self.u8(type_code::BYTES).count(value.len()).raw(value)
    }

    pub fn string(&mut self, value: &str) -> &mut Self {
        self.u8(type_code::STRING).count(value.len()).raw(value.as_bytes())
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        let length = (self.buffer.len() - self.start - 4) as u32;
        self.buffer[self.start..][..4].copy_from_slice(&length.to_le_bytes());
    }
}

/// Splits the first frame's body from the bytes after it, if all of it has arrived.
pub fn split_frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
}

pub struct Reply<'a> {
    pub id: i64,
    /// The payload, or an [`Error::Server`].
    pub outcome: Result<&'a [u8], Error>,
}

impl<'a> Reply<'a> {
    pub fn parse(frame: &'a [u8]) -> Result<Self, Error> {
        Self::read(frame, None)
    }

    /// What the server sends unasked. Its id is that of a resource.
    pub fn parse_notification(frame: &'a [u8], op: i16) -> Result<Self, Error> {
        Self::read(frame, Some(op))
    }

    fn read(frame: &'a [u8], notification: Option<i16>) -> Result<Self, Error> {
        let mut reader = Reader(frame);
        let (id, flags) = (reader.i64()?, reader.i16()?);
        if flags & !(REPLY_IS_ERROR | REPLY_HAS_TOPOLOGY) != notification.map_or(0, |_| REPLY_IS_NOTIFICATION) {
            return Err(Error::Protocol(format!("a reply has the flags {flags:#x}")));
        }
        if flags & REPLY_HAS_TOPOLOGY != 0 {
            reader.topology_version()?;
        }
        if let Some(op) = notification
            && reader.i16()? != op
        {
            return Err(Error::Protocol(format!("a notification is not of the kind {op}")));
        }
        let outcome = match flags & REPLY_IS_ERROR {
            0 => Ok(reader.0),
            _ => Err(Error::Server { status: reader.i32()?, message: reader.string()? }),
        };
        Ok(Self { id, outcome })
    }
}

pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Runs `read`, which has to use up all of `payload`.
    pub fn whole<T>(payload: &'a [u8], read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        let mut reader = Self(payload);
        let value = read(&mut reader)?;
        match reader.0.len() {
            0 => Ok(value),
            extra => Err(Error::Protocol(format!("{extra} bytes follow the end of a reply"))),
        }
    }

    pub fn raw(&mut self, length: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..length).ok_or_else(|| Error::Protocol("a reply ends too early".into()))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        Ok(self.raw(N)?.try_into().expect("N bytes were taken"))
    }

    pub fn bool(&mut self) -> Result<bool, Error> {
        match self.array()? {
            [0] => Ok(false),
            [1] => Ok(true),
            [other] => Err(Error::Protocol(format!("{other} is not a boolean"))),
        }
    }

    pub fn i16(&mut self) -> Result<i16, Error> {
        self.array().map(i16::from_le_bytes)
    }

    pub fn i32(&mut self) -> Result<i32, Error> {
        self.array().map(i32::from_le_bytes)
    }

    pub fn i64(&mut self) -> Result<i64, Error> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn topology_version(&mut self) -> Result<(i64, i32), Error> {
        Ok((self.i64()?, self.i32()?))
    }

    fn count(&mut self) -> Result<usize, Error> {
        let count = self.i32()?;
        count.try_into().map_err(|_| Error::Protocol(format!("{count} is not a count")))
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T, Error>) -> Result<Vec<T>, Error> {
        (0..self.count()?).map(|_| item(self)).collect()
    }

    fn expect(&mut self, expected: u8) -> Result<&mut Self, Error> {
        match self.array()? {
            [code] if code == expected => Ok(self),
            [code] => Err(Error::Protocol(format!("a value has the type code {code} in place of {expected}"))),
        }
    }

    fn sized(&mut self) -> Result<&'a [u8], Error> {
        let length = self.count()?;
        self.raw(length)
    }

    pub fn long(&mut self) -> Result<i64, Error> {
        self.expect(type_code::LONG)?.i64()
    }

    pub fn cell(&mut self) -> Result<Cell, Error> {
        match self.0.first() {
            Some(&type_code::INT) => Ok(Cell::Number(self.expect(type_code::INT)?.i32()?.into())),
            Some(&type_code::STRING) => self.string().map(Cell::Text),
            _ => self.long().map(Cell::Number),
        }
    }

    pub fn uuid(&mut self) -> Result<NodeUuid, Error> {
        self.expect(type_code::UUID)?.array()
    }

    pub fn string(&mut self) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(self.expect(type_code::STRING)?.sized()?).into_owned())
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        self.expect(type_code::BYTES)?.sized()
    }

    pub fn bytes_or_null(&mut self) -> Result<Option<&'a [u8]>, Error> {
        match self.0.strip_prefix(&[type_code::NULL]) {
            Some(rest) => {
                self.0 = rest;
                Ok(None)
            }
            None => self.bytes().map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_ids_are_javas_hash() {
        assert_eq!(cache_id("myCache"), 1_482_644_790);
    }

    #[test]
    fn a_frame_is_split_off_only_when_whole() {
        let mut buffer = Vec::new();
        Writer::frame(&mut buffer).raw(b"abc");
        Writer::frame(&mut buffer).raw(b"d");
        assert!((0..7).all(|length| split_frame(&buffer[..length]).is_none()));
        assert_eq!(split_frame(&buffer), Some((&b"abc"[..], &b"\x01\0\0\0d"[..])));
    }

    #[test]
    fn an_error_is_found_behind_a_topology_version() {
        let mut buffer = Vec::new();
        Writer::frame(&mut buffer).i64(7).i16(3).i64(2).i32(1).i32(1000).string("why");
        let reply = Reply::parse(&buffer[4..]).unwrap();
        assert_eq!(reply.id, 7);
        assert!(matches!(reply.outcome, Err(Error::Server { status: 1000, message }) if message == "why"));
    }

    #[test]
    fn short_and_padded_payloads_are_refused() {
        assert_eq!(Reader::whole(&[101], Reader::bytes_or_null).unwrap(), None);
        assert!(Reader::whole(&[101, 0], Reader::bytes_or_null).is_err());
        assert!(Reader::whole(&[12, 2, 0, 0, 0, 9], Reader::bytes_or_null).is_err());
    }
}
