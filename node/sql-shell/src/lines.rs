//! From the bytes of a script to its lines, however an editor saved it, and as they arrive.

use std::io::{self, Read};

use anyhow::bail;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::steps::MAX_STATEMENT_BYTES;

const CHUNK_BYTES: usize = 64 << 10;
/// Enough to tell the encodings apart.
const MARK_BYTES: usize = 4;

pub(crate) struct Lines<R> {
    source: R,
    given: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    text: String,
    /// Where the next line begins in `text`, and how far it is known to have no end.
    start: usize,
    searched: usize,
    rest: Rest,
}

/// What comes after the text that has been decoded.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Unread,
    Nothing,
    Invalid(&'static Encoding),
}

impl<R: Read> Lines<R> {
    /// A byte order mark wins over `given`.
    pub fn new(source: R, given: Option<&'static Encoding>) -> Self {
        Self { source, given, decoder: None, text: String::new(), start: 0, searched: 0, rest: Rest::Unread }
    }

    /// With its LF, CR LF or CR.
    pub fn next_line(&mut self) -> anyhow::Result<Option<String>> {
        loop {
            let unsearched = &self.text[self.searched..];
            let end = match unsearched.find(['\n', '\r']).map(|at| (at, &unsearched.as_bytes()[at..])) {
                Some((at, [b'\r', b'\n', ..])) => Some(at + 2),
                Some((_, [b'\r'])) if self.rest == Rest::Unread => None,
                Some((at, _)) => Some(at + 1),
                None => (self.rest == Rest::Nothing && self.start < self.text.len()).then_some(unsearched.len()),
            };
            if let Some(end) = end {
                self.searched += end;
                let start = std::mem::replace(&mut self.start, self.searched);
                return Ok(Some(self.text[start..self.searched].to_owned()));
            }
            match self.rest {
                Rest::Unread => self.read_more()?,
                Rest::Nothing => return Ok(None),
                Rest::Invalid(encoding) => bail!(
                    "the text is not valid {}; save it as UTF-8, or name its encoding, as in --encoding windows-1252",
                    encoding.name()
                ),
            }
        }
    }

    fn read_more(&mut self) -> anyhow::Result<()> {
        self.text.drain(..std::mem::take(&mut self.start));
        self.searched = self.text.trim_end_matches('\r').len();
        if self.text.len() > MAX_STATEMENT_BYTES {
            bail!("the line is longer than the limit of {} MiB", MAX_STATEMENT_BYTES >> 20);
        }
        let (mut chunk, mut length) = (vec![0; CHUNK_BYTES], 0);
        let has_ended = loop {
            match self.source.read(&mut chunk[length..]) {
                Ok(0) => break true,
                Ok(read) => length += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            }
            if self.decoder.is_some() || length >= MARK_BYTES {
                break false;
            }
        };
        let chunk = &chunk[..length];
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            none => none.insert(detect(chunk, self.given)?.new_decoder()),
        };
        self.text.reserve(decoder.max_utf8_buffer_length_without_replacement(length).expect("a chunk is small"));
        self.rest = match decoder.decode_to_string_without_replacement(chunk, &mut self.text, has_ended).0 {
            DecoderResult::InputEmpty if has_ended => Rest::Nothing,
            DecoderResult::InputEmpty => Rest::Unread,
            _ => Rest::Invalid(decoder.encoding()),
        };
        Ok(())
    }
}

/// The zero byte of a first ASCII character shows UTF-16. A legacy code page cannot be told from another, so it is
/// never guessed.
fn detect(start: &[u8], given: Option<&'static Encoding>) -> anyhow::Result<&'static Encoding> {
    Ok(match start {
        [0, 0, ..] | [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => {
            bail!("it is UTF-32 or is not text; save it as UTF-8")
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => bail!("it is compressed; unpack it first, or into a pipe"),
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => given.unwrap_or(UTF_8),
    })
}

#[cfg(test)]
mod tests {
    use encoding_rs::WINDOWS_1252;

    use super::*;

    /// A pipe at its worst.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut out[..1])
        }
    }

    fn read(bytes: &[u8], given: Option<&'static Encoding>) -> Vec<String> {
        let all = |source: Box<dyn Read + '_>| {
            let (mut lines, mut read) = (Lines::new(source, given), Vec::new());
            loop {
                match lines.next_line() {
                    Ok(Some(line)) => read.push(line),
                    Ok(None) => return read,
                    Err(error) => return [read, vec![error.to_string()]].concat(),
                }
            }
        };
        let at_once = all(Box::new(bytes));
        assert_eq!(at_once, all(Box::new(Trickle(bytes))));
        at_once
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        let lines = ["a é\r\n", "\n", "b\r", "\r", "c"];
        for mark in ["", "\u{feff}"] {
            let text = mark.to_owned() + &lines.concat();
            assert_eq!(read(text.as_bytes(), None), lines);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(read(&text.encode_utf16().flat_map(order).collect::<Vec<_>>(), None), lines);
            }
        }
        assert_eq!(read(&WINDOWS_1252.encode(&lines.concat()).0, Some(WINDOWS_1252)), lines);
        assert_eq!(read("\u{feff}é".as_bytes(), Some(WINDOWS_1252)), ["é"]);
        assert!(read(b"", None).is_empty());
    }

    #[test]
    fn what_is_not_text_is_refused_on_its_line() {
        let lines = read(b"one\ncaf\xe9\nthree", None);
        assert!(lines.len() == 2 && lines[1].contains("not valid UTF-8") && lines[1].contains("--encoding"));
        assert!(read(b"\xff\xfe\0\0a\0\0\0", None)[0].contains("UTF-32"));
        assert!(Lines::new(io::repeat(b'x'), None).next_line().unwrap_err().to_string().contains("limit"));
    }
}
