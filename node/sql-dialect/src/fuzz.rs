//! Entry points for fuzzing, which the property tests share.

use crate::{Body, Statement, parse, split};

/// Answers whether it is SQL. What is must be split as it is parsed, and each statement must mean the same alone.
pub fn text(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let pieces = split(&text);
    let Ok(statements) = parse(&text) else { return false };
    assert_eq!(statements.len(), pieces.complete.len() + usize::from(pieces.open.is_some()));
    for parsed in statements {
        if let Statement::Query(query) = &parsed.statement
            && let Body::Select(select) = &query.body
        {
            assert!(select.items.iter().all(|item| !item.label().is_empty()));
        }
        assert_eq!(parse(&parsed.text), Ok(vec![parsed]));
    }
    true
}
