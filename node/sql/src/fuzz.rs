//! The decoder of the files that `COPY` loads, for fuzzing.

use crate::copy::{Csv, Format};

/// Says whether it took the file, and panics if that, or what it read, depends on where the file is cut.
pub fn csv(bytes: &[u8]) -> bool {
    let read = |size: usize| {
        let (mut csv, mut records) =
            (Csv::new(&Format { width: 3, ..Format::default() }).expect("the defaults are valid"), Vec::new());
        let pieces = bytes.chunks(size).try_for_each(|piece| csv.read(piece, false, &mut records));
        (pieces.and_then(|()| csv.read(&[], true, &mut records)), records)
    };
    let (outcome, records) = read(usize::MAX);
    assert!(records.iter().all(|record| record.fields().any(|field| !field.text.is_empty())));
    assert_eq!((outcome.clone(), records), read(3));
    outcome.is_ok()
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_files_are_read_or_refused() {
    mutations::check("csv", "", csv);
}
