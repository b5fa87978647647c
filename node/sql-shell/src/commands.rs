//! The shell's own commands, which begin with a backslash.

use anyhow::{anyhow, bail};
use clap::ValueEnum;

use crate::cell::Row;
use crate::output::Format;

pub(crate) const HELP: &str = r"A statement may take several lines, and ends with a semicolon. Ctrl-C cancels it.

\tables [NAME]           List the tables and views, or those of one schema or name
\columns TABLE           List a table's columns
\indexes [TABLE]         List the indexes, or those of one table
\schema NAME             Use this schema for tables that are named without one
\format table|csv|json   Write rows in this form
\help                    Show this
\quit                    Leave; so does Ctrl-D";

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Command<'a> {
    Tables(Option<&'a str>),
    Columns(&'a str),
    Indexes(Option<&'a str>),
    Schema(&'a str),
    Format(Format),
    Help,
    Quit,
}

impl<'a> Command<'a> {
    /// From after the backslash. The short names are those of psql.
    pub fn parse(line: &'a str) -> anyhow::Result<Self> {
        let line = line.trim_end().trim_end_matches(';');
        let (name, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let argument = Some(rest.trim()).filter(|rest| !rest.is_empty());
        let needed = |what| argument.ok_or_else(|| anyhow!("\\{name} needs {what}"));
        Ok(match (&*name.to_ascii_lowercase(), argument) {
            ("tables" | "dt", _) | ("d", None) => Self::Tables(argument),
            ("columns" | "d", _) => Self::Columns(needed("the name of a table")?),
            ("indexes" | "di", _) => Self::Indexes(argument),
            ("schema", _) => Self::Schema(needed("the name of a schema")?),
            ("format", _) => match Format::from_str(argument.unwrap_or_default(), true) {
                Ok(format) => Self::Format(format),
                Err(_) => bail!("the formats are table, csv and json"),
            },
            ("help" | "h" | "?", _) => Self::Help,
            ("quit" | "q", _) => Self::Quit,
            _ => bail!("there is no command \\{name}; \\help lists them"),
        })
    }
}

/// Whether `name` is the schema, the table or both, of a row that begins with those two. Case and quotes do not matter.
pub(crate) fn is_named(row: &Row, name: &str) -> bool {
    let plain = |text: &str| text.replace('"', "").to_uppercase();
    let [schema, table] = [0, 1].map(|column| plain(row[column].text().unwrap_or_default()));
    [format!("{schema}.{table}"), schema, table].contains(&plain(name))
}
