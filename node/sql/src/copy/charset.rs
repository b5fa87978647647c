//! From the bytes of a file, cut anywhere, to its text.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Enough to tell every byte order mark.
const HEAD_BYTES: usize = 4;

pub(super) struct Charset {
    encoding: &'static Encoding,
    head: Vec<u8>,
    decoder: Option<Decoder>,
}

impl Charset {
    /// Takes Java's names and the web's. A byte order mark overrules the name.
    pub fn named(name: Option<&str>) -> Result<Self, String> {
        let find = |name: &str| {
            let spellings = [name.to_owned(), name.replace('_', "-"), name.replace(['_', '-'], "")];
            spellings.iter().find_map(|it| Encoding::for_label_no_replacement(it.as_bytes())).ok_or_else(|| {
                format!("Charset is not supported: '{name}'; known ones include UTF-8, UTF-16 and windows-1252")
            })
        };
        Ok(Self { encoding: name.map_or(Ok(UTF_8), find)?, head: Vec::new(), decoder: None })
    }

    /// Appends to `text`, on an error too: all that came before the fault.
    pub fn decode(&mut self, mut piece: &[u8], is_last: bool, text: &mut String) -> Result<(), String> {
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            None => {
                let (head, rest) = piece.split_at(piece.len().min(HEAD_BYTES - self.head.len()));
                self.head.extend_from_slice(head);
                if self.head.len() < HEAD_BYTES && !is_last {
                    return Ok(());
                }
                let decoder = self.decoder.insert(sniff(&self.head)?.unwrap_or(self.encoding).new_decoder());
                append(decoder, &self.head, false, text)?;
                piece = rest;
                decoder
            }
        };
        append(decoder, piece, is_last, text)
    }
}

/// What the first bytes give away, beside the marks that a decoder knows.
fn sniff(head: &[u8]) -> Result<Option<&'static Encoding>, String> {
    let unreadable = |what| Err(format!("the file is {what}; save it as CSV in UTF-8"));
    match head {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [1..=0xff, 0, 0, 0] | [0, 0, 0, 1..=0xff] => unreadable("in UTF-32"),
        [b'P', b'K', 3, 4] => unreadable("a zip archive, or a workbook such as .xlsx"),
        [0xd0, 0xcf, 0x11, 0xe0] => unreadable("an .xls workbook"),
        [0x1f, 0x8b, ..] => unreadable("compressed with gzip"),
        [1..=0xff, 0, ..] => Ok(Some(UTF_16LE)),
        [0, 1..=0xff, ..] => Ok(Some(UTF_16BE)),
        _ => Ok(None),
    }
}

fn append(decoder: &mut Decoder, mut bytes: &[u8], is_last: bool, text: &mut String) -> Result<(), String> {
    loop {
        text.reserve(bytes.len() + 16);
        match decoder.decode_to_string_without_replacement(bytes, text, is_last) {
            (DecoderResult::InputEmpty, _) => return Ok(()),
            (DecoderResult::OutputFull, read) => bytes = &bytes[read..],
            (DecoderResult::Malformed(..), _) => {
                return Err(format!(
                    "the file is not in {}; name its encoding, as in FORMAT CSV CHARSET 'windows-1252'",
                    decoder.encoding().name()
                ));
            }
        }
    }
}
