//! Appends the parts of a message to a buffer. The reading side is [`firesteel_binary::Reader`].

use firesteel_binary::code;
use uuid::Uuid;

pub trait Encode {
    fn bool(&mut self, value: bool);
    fn i16(&mut self, value: i16);
    fn i32(&mut self, value: i32);
    fn i64(&mut self, value: i64);
    fn string(&mut self, text: &str);
    fn optional_string(&mut self, text: Option<&str>);
    fn byte_array(&mut self, bytes: &[u8]);
    fn uuid(&mut self, id: Uuid);
    /// A count, then each item as `write` encodes it.
    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, write: impl FnMut(&mut Self, T));
    /// What `write` encodes, after its length in bytes.
    fn sized(&mut self, write: impl FnOnce(&mut Self));
}

impl Encode for Vec<u8> {
    #[inline]
    fn bool(&mut self, value: bool) {
        self.push(value.into());
    }

    #[inline]
    fn i16(&mut self, value: i16) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    fn i32(&mut self, value: i32) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    fn i64(&mut self, value: i64) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    fn string(&mut self, text: &str) {
        self.push(code::STRING);
        self.sized(|out| out.extend_from_slice(text.as_bytes()));
    }

    fn optional_string(&mut self, text: Option<&str>) {
        match text {
            Some(text) => self.string(text),
            None => self.push(code::NULL),
        }
    }

    fn byte_array(&mut self, bytes: &[u8]) {
        self.push(code::BYTE_ARRAY);
        self.sized(|out| out.extend_from_slice(bytes));
    }

    fn uuid(&mut self, id: Uuid) {
        let (high, low) = id.as_u64_pair();
        self.push(code::UUID);
        self.i64(high.cast_signed());
        self.i64(low.cast_signed());
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) {
        let start = self.len();
        self.i32(0);
        let count = items.into_iter().map(|item| write(self, item)).count();
        set_i32(self, start, count);
    }

    #[inline]
    fn sized(&mut self, write: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.i32(0);
        write(self);
        let length = self.len() - start - 4;
        set_i32(self, start, length);
    }
}

/// Fills in a count or length that was left open at `at`. Replies are limited to far less than overflows one.
#[inline]
pub(crate) fn set_i32(out: &mut [u8], at: usize, value: usize) {
    out[at..at + 4].copy_from_slice(&(value as i32).to_le_bytes());
}
