//! Tells statements apart, and reads Ignite's own commands.

use super::{Parser, Result, invalid, unsupported};
use crate::lexer::Kind;
use crate::{CopyFrom, Statement, Streaming, Transaction};

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        let first = self.peek();
        if first.kind != Kind::Word
            || self.sees_query()
            || first.is_any(&["INSERT", "MERGE", "UPDATE", "DELETE", "CALL"])
        {
            return self.about_rows();
        }
        let verb = self.next().value();
        match verb.as_str() {
            "EXPLAIN" if self.sees("ANALYZE") => Err(unsupported("EXPLAIN ANALYZE is not supported")),
            "EXPLAIN" => {
                self.take_any(&["PLAN FOR", "PLAN"]);
                Ok(Statement::Explain(Box::new(self.about_rows()?)))
            }
            "DROP" | "REFRESH" if self.take("STATISTICS") => self.statistics(),
            "ANALYZE" => self.statistics(),
            "CREATE" => self.create().map(Statement::Ddl),
            "ALTER" => self.alter().map(Statement::Ddl),
            "DROP" => self.drop().map(Statement::Ddl),
            "SET" if self.take("STREAMING") => self.streaming().map(Statement::SetStreaming),
            "SET" => Err(unsupported(
                "The only SET is SET STREAMING. The schema is a setting of the connection or the query",
            )),
            "COPY" => self.copy().map(Statement::Copy),
            "BEGIN" | "START" => Ok(self.transaction(Transaction::Begin)),
            "COMMIT" => Ok(self.transaction(Transaction::Commit)),
            "ROLLBACK" => Ok(self.transaction(Transaction::Rollback)),
            "KILL" if self.take("QUERY") => {
                let wait = !self.take("ASYNC");
                Ok(Statement::KillQuery { id: self.string()?, wait })
            }
            "KILL" => Err(unsupported("The only KILL is KILL QUERY")),
            "TRUNCATE" => Err(unsupported("TRUNCATE is not supported: use DELETE FROM, or clear the table's cache")),
            "SHOW" | "DESCRIBE" | "DESC" => {
                Err(unsupported(format!("{verb} is not supported: query SYS.TABLES or SYS.TABLE_COLUMNS")))
            }
            "GRANT" | "REVOKE" | "SAVEPOINT" | "COMMENT" | "USE" => {
                Err(unsupported(format!("{verb} is not supported")))
            }
            _ => {
                self.at -= 1;
                Err(self.expected("a statement"))
            }
        }
    }

    /// A statement that reads or writes rows.
    fn about_rows(&mut self) -> Result<Statement> {
        let with = self.with()?;
        let first = self.peek();
        if self.take_any(&["INSERT", "MERGE"]) {
            self.insert(first.is("MERGE"), with).map(Statement::Insert)
        } else if !with.is_empty() && first.is_any(&["UPDATE", "DELETE", "CREATE"]) {
            Err(unsupported(format!(
                "WITH cannot come before {}: put it inside the subquery that needs it",
                first.value()
            )))
        } else if self.take("UPDATE") {
            self.update().map(Statement::Update)
        } else if self.take("DELETE") {
            self.delete().map(Statement::Delete)
        } else if with.is_empty() && self.take("CALL") {
            let select = crate::Select { items: vec![self.expr()?.into()], ..Default::default() };
            Ok(Statement::Query(Box::new(select.into())))
        } else if first.is_any(&["SELECT", "VALUES", "("]) {
            self.query_with(with).map(Statement::Query)
        } else {
            Err(self.expected("a statement"))
        }
    }

    fn transaction(&mut self, word: Transaction) -> Statement {
        self.take_any(&["TRANSACTION", "WORK"]);
        Statement::Transaction(word)
    }

    fn statistics(&mut self) -> Result<Statement> {
        if self.at_end() {
            return Ok(Statement::Statistics(Vec::new()));
        }
        self.take("TABLE");
        let tables = self.list(|parser| {
            let table = parser.table_name()?;
            parser.names_if_any()?;
            if parser.take("WITH") && !matches!(parser.next().kind, Kind::Quoted | Kind::Text) {
                return Err(invalid("WITH takes its parameters in quotes"));
            }
            Ok(table)
        })?;
        Ok(Statement::Statistics(tables))
    }

    fn switch(&mut self) -> Result<bool> {
        if self.take_any(&["ON", "TRUE"]) || self.take_number("1") {
            Ok(true)
        } else if self.take_any(&["OFF", "FALSE"]) || self.take_number("0") {
            Ok(false)
        } else {
            Err(self.expected("ON or OFF"))
        }
    }

    fn take_number(&mut self, digits: &str) -> bool {
        let seen = self.peek().text == digits;
        self.at += usize::from(seen);
        seen
    }

    fn positive_number(&mut self) -> Result<Option<u32>> {
        if self.peek().text.bytes().all(|digit| digit == b'0') {
            return Err(self.expected("a number above 0"));
        }
        self.whole_number().map(Some)
    }

    fn streaming(&mut self) -> Result<Option<Streaming>> {
        if !self.switch()? {
            return Ok(None);
        }
        let mut options = Streaming::default();
        loop {
            match () {
                () if self.take("ALLOW_OVERWRITE") => options.allow_overwrite = self.switch()?,
                () if self.take("ORDERED") => options.ordered = true,
                () if self.take("BATCH_SIZE") => options.batch_size = self.positive_number()?,
                () if self.take("PER_NODE_BUFFER_SIZE") => options.per_node_buffer_size = self.positive_number()?,
                () if self.take("PER_NODE_PARALLEL_OPERATIONS") => {
                    options.per_node_parallel_operations = self.positive_number()?
                }
                () if self.take("FLUSH_FREQUENCY") => options.flush_frequency = Some(self.whole_number()?),
                () => return Ok(Some(options)),
            }
        }
    }

    fn copy(&mut self) -> Result<CopyFrom> {
        self.expect("FROM")?;
        let file = self.string()?;
        self.expect("INTO")?;
        let (table, columns) = (self.table_name()?, self.names_if_any()?);
        self.expect("FORMAT CSV")?;
        let mut copy = CopyFrom {
            file,
            table,
            columns,
            charset: None,
            delimiter: None,
            quote_chars: None,
            trim: None,
            null_string: None,
            header: None,
            packet_size: None,
        };
        loop {
            match () {
                () if self.take("CHARSET") => copy.charset = Some(self.string()?),
                () if self.take("DELIMITER") => copy.delimiter = Some(self.string()?),
                () if self.take("QUOTECHARS") => copy.quote_chars = Some(self.string()?),
                () if self.take("TRIM") => copy.trim = Some(self.switch()?),
                () if self.take("NULLSTRING") => copy.null_string = Some(self.string()?),
                () if self.take("HEADER") => {
                    copy.header = Some(!self.peek().is_any(&["ON", "OFF", "TRUE", "FALSE"]) || self.switch()?);
                }
                () if self.take("PACKET_SIZE") => copy.packet_size = self.positive_number()?,
                () => return Ok(copy),
            }
        }
    }
}
