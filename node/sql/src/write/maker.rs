//! Making entries, with the types that they need registered.

use std::borrow::Cow;

use firesteel_sql_api::Error;
use firesteel_sql_rows::{ReadError, RowWriter, Written};

use crate::engine::Node;

pub(super) struct Maker<'a> {
    node: &'a Node,
    /// It is copied when it has to learn of types that came after the statement was bound.
    writer: Cow<'a, RowWriter>,
}

impl<'a> Maker<'a> {
    pub fn new(node: &'a Node, writer: &'a RowWriter) -> Self {
        Self { node, writer: Cow::Borrowed(writer) }
    }

    pub async fn make(&mut self, write: impl Fn(&RowWriter) -> Result<Written, ReadError>) -> Result<Written, Error> {
        match write(&self.writer) {
            Ok(written) if written.types.is_empty() => Ok(written),
            Err(ReadError::Failed(error)) => Err(error),
            first => Box::pin(self.learn_and_make(first.ok(), write)).await,
        }
    }

    async fn learn_and_make(
        &mut self,
        first: Option<Written>,
        write: impl Fn(&RowWriter) -> Result<Written, ReadError>,
    ) -> Result<Written, Error> {
        let grid = &self.node.grid;
        let mut written = match first {
            Some(written) => written,
            None => {
                self.node.catch_up().await?;
                self.writer.to_mut().learn(&grid.metadata());
                write(&self.writer)?
            }
        };
        for ty in std::mem::take(&mut written.types) {
            grid.register_type(ty).await?;
        }
        self.writer.to_mut().learn(&grid.metadata());
        Ok(written)
    }
}
