//! Statements. Every name is as the catalog has it: in upper case, unless it was in quotes.

use std::fmt;

use firesteel_sql_api::ColumnType;

use crate::{Expr, Query};

#[derive(Clone, Debug, PartialEq)]
pub struct Parsed {
    pub statement: Statement,
    /// How many arguments it takes. Each statement of a script numbers its own from 0.
    pub parameters: usize,
    /// Its part of the text, without the semicolon.
    pub text: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Query(Box<Query>),
    /// Of a query, an insert, an update or a delete.
    Explain(Box<Statement>),
    Insert(Insert),
    Update(Update),
    Delete(Delete),
    Ddl(Ddl),
    /// `None` is `SET STREAMING OFF`.
    SetStreaming(Option<Streaming>),
    Copy(CopyFrom),
    Transaction(Transaction),
    /// `KILL QUERY [ASYNC] 'id'`.
    KillQuery {
        id: String,
        wait: bool,
    },
    /// `ANALYZE`, `REFRESH STATISTICS` and `DROP STATISTICS`, with the tables that they name.
    Statistics(Vec<TableName>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Insert {
    pub table: TableName,
    /// Empty if none are named.
    pub columns: Vec<String>,
    pub source: InsertSource,
    /// `MERGE`, which replaces a row that exists.
    pub merge: bool,
    /// The columns of `MERGE ... KEY (...)`.
    pub merge_key: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum InsertSource {
    /// Rows of equal length. `None` is `DEFAULT`.
    Values(Vec<Vec<Option<Expr>>>),
    Query(Box<Query>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub table: TableName,
    pub alias: Option<String>,
    /// `None` is `DEFAULT`. No column comes twice.
    pub assignments: Vec<(String, Option<Expr>)>,
    pub filter: Option<Expr>,
    pub limit: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Delete {
    pub table: TableName,
    pub alias: Option<String>,
    pub filter: Option<Expr>,
    pub limit: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ddl {
    CreateTable(CreateTable),
    DropTable {
        table: TableName,
        if_exists: bool,
    },
    AddColumns {
        table: TableName,
        if_table_exists: bool,
        if_not_exists: bool,
        columns: Vec<ColumnDefinition>,
    },
    DropColumns {
        table: TableName,
        if_table_exists: bool,
        if_exists: bool,
        columns: Vec<String>,
    },
    /// `ALTER TABLE ... LOGGING` and `NOLOGGING`.
    SetLogging {
        table: TableName,
        if_table_exists: bool,
        logging: bool,
    },
    CreateIndex(CreateIndex),
    DropIndex {
        schema: Option<String>,
        name: String,
        if_exists: bool,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct CreateTable {
    pub table: TableName,
    pub if_not_exists: bool,
    pub columns: Vec<ColumnDefinition>,
    /// From a column or from the constraint. It is empty if there is none, and may name columns that do not exist.
    pub primary_key: Vec<String>,
    /// The `name=value` pairs of `WITH "..."`, trimmed, with the names in upper case.
    pub parameters: Vec<(String, Option<String>)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnDefinition {
    pub name: String,
    pub ty: ColumnType,
    pub not_null: bool,
    /// A constant, not yet of the column's type.
    pub default: Option<firesteel_sql_rows::Datum<'static>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CreateIndex {
    pub name: Option<String>,
    pub table: TableName,
    pub if_not_exists: bool,
    pub full_text: bool,
    /// Each with whether it descends.
    pub columns: Vec<(String, bool)>,
    pub inline_size: Option<u32>,
}

/// The options of `SET STREAMING ON`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Streaming {
    pub allow_overwrite: bool,
    pub ordered: bool,
    pub batch_size: Option<u32>,
    pub per_node_buffer_size: Option<u32>,
    pub per_node_parallel_operations: Option<u32>,
    /// In milliseconds.
    pub flush_frequency: Option<u32>,
}

/// `COPY FROM 'file' INTO table (columns) FORMAT CSV ...`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CopyFrom {
    pub file: String,
    pub table: TableName,
    /// Empty if none are named.
    pub columns: Vec<String>,
    pub charset: Option<String>,
    pub delimiter: Option<String>,
    pub quote_chars: Option<String>,
    /// `TRIM ON` or `TRIM OFF`.
    pub trim: Option<bool>,
    pub null_string: Option<String>,
    /// `HEADER [ON | OFF]`: whether the first line names the columns.
    pub header: Option<bool>,
    pub packet_size: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transaction {
    Begin,
    Commit,
    Rollback,
}
