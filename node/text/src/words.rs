//! From text to the words that are indexed and searched for.

use unicode_segmentation::UnicodeSegmentation;

/// A longer word counts as its first so many bytes.
const MAX_WORD_BYTES: usize = 255;

/// The words of Unicode's annex 29, as Lucene's standard analyzer finds them. None is empty or holds white space.
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.unicode_words().flat_map(str::split_whitespace)
}

/// Appends the word in lower case.
pub(crate) fn push_folded(word: &str, out: &mut String) {
    let start = out.len();
    // A final sigma is the same letter as any other.
    for letter in word.chars().flat_map(char::to_lowercase).map(|letter| if letter == 'ς' { 'σ' } else { letter }) {
        if out.len() - start + letter.len_utf8() > MAX_WORD_BYTES {
            break;
        }
        out.push(letter);
    }
}

pub(crate) fn folded(word: &str) -> String {
    let mut out = String::new();
    push_folded(word, &mut out);
    out
}
