//! Gives any bytes to the parser of queries, and runs what it accepts.

use std::sync::LazyLock;

use crate::{Query, Row, TextIndex};

impl Row for String {
    fn key(&self) -> &[u8] {
        self.as_bytes()
    }

    fn bytes(&self) -> usize {
        self.len()
    }
}

static INDEX: LazyLock<TextIndex<String>> = LazyLock::new(|| {
    let mut index = TextIndex::new(2);
    let mut batch = index.batch();
    batch.push("a".into(), &[Some("Red fox"), Some("The quick brown fox jumps over the fox")]).unwrap();
    batch.push("b".into(), &[None, Some("Grüße aus 東京")]).unwrap();
    index.add(batch).unwrap();
    index
});

/// Whether the bytes are a query. Panics if one that is accepted cannot be run, or gives a score that is no number.
pub fn query(bytes: &[u8]) -> bool {
    let Ok(query) = Query::parse(&String::from_utf8_lossy(bytes), &["TITLE", "BODY"]) else { return false };
    let statistics = INDEX.statistics(&query, |_| true).unwrap();
    assert!(INDEX.search(&query, &statistics, |_| true, 10).unwrap().iter().all(|(score, _)| *score >= 0.0));
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_queries_are_run_or_refused() {
    mutations::check("text", "query", query);
}
