//! Gives any bytes to the decoder of what nodes ask of each other's indexes.

use crate::peers::Question;

/// Whether the bytes are a question. Panics if one that was read is not the same after it is written and read again.
pub fn question(bytes: &[u8]) -> bool {
    let Ok(question) = postcard::from_bytes::<Question>(bytes) else { return false };
    let written = postcard::to_stdvec(&question).unwrap();
    assert_eq!(postcard::to_stdvec(&postcard::from_bytes::<Question>(&written).unwrap()).unwrap(), written);
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_questions_are_read_or_refused() {
    mutations::check("text", "question", question);
}
