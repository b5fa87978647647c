//! From a file's bytes to its text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use firesteel_spring::MAX_TOTAL_BYTES;

use super::file::Problem;

/// Reads no more than any kind of file may have, so that a wrong path, such as a device's, cannot fill the memory.
pub fn read(path: &Path) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TOTAL_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(Problem::of_file)?;
    if bytes.len() > MAX_TOTAL_BYTES {
        return Err(Problem::of_file(format!("the file is larger than the limit of {} MiB", MAX_TOTAL_BYTES >> 20)));
    }
    decode(&bytes)
}

/// Reads UTF-8; UTF-16 where a byte-order mark or the zero byte of a first ASCII character shows it, as YAML and XML
/// both have it; or what an XML declaration names. A legacy code page cannot be told from another, so it is never
/// guessed.
pub fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let (encoding, mark_bytes) = match bytes {
        [0, 0, ..] | [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Problem::of_file("the file is UTF-32 or is not text; save it as UTF-8"));
        }
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => Encoding::for_bom(bytes).map_or_else(|| declared(bytes).map(|encoding| (encoding, 0)), Ok)?,
    };
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.expect("the file's size is bounded"));
    match decoder.decode_to_string_without_replacement(&bytes[mark_bytes..], &mut text, true).0 {
        DecoderResult::InputEmpty => Ok(text),
        _ => Err(Problem {
            line: Some(text.matches('\n').count() as u64 + 1),
            message: format!("the text is not valid {}; save the file as UTF-8", encoding.name()),
        }),
    }
}

/// Of bytes that are not UTF-16. Windows tools often declare that all the same, and write UTF-8.
fn declared(bytes: &[u8]) -> Result<&'static Encoding, Problem> {
    let declaration =
        bytes.trim_ascii_start().strip_prefix(b"<?xml").and_then(|rest| rest.split(|c| *c == b'>').next());
    let declaration = String::from_utf8_lossy(declaration.unwrap_or_default());
    let Some(label) = declaration.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1)) else {
        return Ok(UTF_8);
    };
    let encoding = Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding);
    encoding.ok_or_else(|| Problem { line: Some(1), message: format!("the encoding {label:?} is unknown; use UTF-8") })
}

/// YAML begins with `<` only for a merge key. The name counts too, or an emptied XML file would pass for YAML that asks
/// for the defaults.
pub fn is_xml(path: &Path, text: &str) -> bool {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    text.starts_with('<') && !text.starts_with("<<")
        || path.extension().is_some_and(|it| it.eq_ignore_ascii_case("xml"))
}
