//! What stands for the engine where connectors are fuzzed, or tested for what has nothing to do with SQL.

use std::collections::VecDeque;
use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::{
    Answer, Batch, BatchAnswer, ColumnInfo, Cursor, EntryQuery, ErrorKind, IndexQuery, Outcome, Page, Request, Session,
    Sql, SqlType, TextQuery,
};

/// Answers every statement with its arguments, one to a row, and refuses all else.
pub struct Echo;

struct Arguments {
    column: ColumnInfo,
    left: VecDeque<Bytes>,
}

fn refusal<'a, T: Send + 'a>() -> Outcome<'a, T> {
    ready(Err(ErrorKind::Unsupported.says("There is no SQL engine here"))).boxed()
}

impl Sql for Echo {
    fn session(&self) -> Arc<dyn Session> {
        Arc::new(Self)
    }
}

impl Session for Echo {
    fn execute(&self, request: Request) -> Outcome<'_, Answer> {
        let column = ColumnInfo { origin: None, name: "ARGUMENT".into(), ty: SqlType::Other.into(), nullable: true };
        ready(Ok(Answer::Rows(Box::new(Arguments { column, left: request.arguments.into() })))).boxed()
    }

    fn execute_script(&self, request: Request) -> Outcome<'_, Vec<Answer>> {
        self.execute(request).map(|answer| Ok(vec![answer?])).boxed()
    }

    fn execute_batch(&self, batch: Batch) -> BoxFuture<'_, BatchAnswer> {
        let counts = batch.statements.iter().flat_map(|(_, runs)| runs).map(|_| Some(0)).collect();
        ready(BatchAnswer { counts, first_error: None }).boxed()
    }

    fn describe_parameters(&self, _: Option<String>, _: String) -> Outcome<'_, Vec<ColumnInfo>> {
        refusal()
    }

    fn query_entries(&self, _: EntryQuery) -> Outcome<'_, Box<dyn Cursor>> {
        refusal()
    }

    fn query_index(&self, _: IndexQuery) -> Outcome<'_, Box<dyn Cursor>> {
        refusal()
    }

    fn query_text(&self, _: TextQuery) -> Outcome<'_, Box<dyn Cursor>> {
        refusal()
    }
}

impl Cursor for Arguments {
    fn columns(&self) -> &[ColumnInfo] {
        std::slice::from_ref(&self.column)
    }

    fn next_page(&mut self, max_rows: usize, max_bytes: usize) -> Outcome<'_, Page> {
        let mut page = Page::default();
        while page.rows < max_rows
            && page.cells.len() <= max_bytes
            && let Some(argument) = self.left.pop_front()
        {
            page.cells.extend_from_slice(&argument);
            page.rows += 1;
        }
        page.more = !self.left.is_empty();
        ready(Ok(page)).boxed()
    }

    fn held_bytes(&self) -> usize {
        self.left.iter().map(Bytes::len).sum()
    }
}
