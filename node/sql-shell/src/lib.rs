//! A shell for SQL.
