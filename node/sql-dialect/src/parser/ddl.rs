//! `CREATE`, `ALTER` and `DROP`.

use firesteel_sql_api::Error;

use super::operator::Level;
use super::{Parser, Result, invalid, unsupported};
use crate::lexer::Kind;
use crate::{ColumnDefinition, CreateIndex, CreateTable, Ddl, Expr};

impl Parser<'_> {
    pub(super) fn create(&mut self) -> Result<Ddl> {
        if self.take("TABLE") {
            return self.create_table().map(Ddl::CreateTable);
        }
        let full_text = self.take("FULLTEXT");
        if self.take("INDEX") {
            return self.create_index(full_text).map(Ddl::CreateIndex);
        }
        self.take("OR REPLACE");
        Err(self.other_object("CREATE"))
    }

    pub(super) fn drop(&mut self) -> Result<Ddl> {
        let is_table = self.take("TABLE");
        if !is_table && !self.take("INDEX") {
            return Err(self.other_object("DROP"));
        }
        let if_exists = self.take("IF EXISTS");
        let table = self.table_name()?;
        let if_exists = self.take("IF EXISTS") || if_exists;
        if self.sees(",") {
            return Err(unsupported("DROP takes one name at a time"));
        }
        // Nothing can depend on a table but its indexes.
        self.take_any(&["CASCADE CONSTRAINTS", "CASCADE", "RESTRICT"]);
        Ok(if is_table {
            Ddl::DropTable { table, if_exists }
        } else {
            Ddl::DropIndex { schema: table.schema, name: table.name, if_exists }
        })
    }

    pub(super) fn alter(&mut self) -> Result<Ddl> {
        if !self.take("TABLE") {
            return Err(self.other_object("ALTER"));
        }
        let if_table_exists = self.take("IF EXISTS");
        let table = self.table_name()?;
        if self.peek().is_any(&["LOGGING", "NOLOGGING"]) {
            return Ok(Ddl::SetLogging { table, if_table_exists, logging: self.next().is("LOGGING") });
        }
        let of_columns = self.peek().is_any(&["ADD", "DROP"])
            && !self.ahead(1).is_any(&["CONSTRAINT", "PRIMARY", "FOREIGN", "UNIQUE", "CHECK"]);
        if !of_columns {
            return Err(unsupported("ALTER TABLE can only ADD and DROP columns, and set LOGGING or NOLOGGING"));
        }
        let add = self.next().is("ADD");
        self.take("COLUMN");
        if !add {
            let if_exists = self.take("IF EXISTS");
            let columns = if self.sees("(") { self.names()? } else { self.list(Self::name)? };
            return Ok(Ddl::DropColumns { table, if_table_exists, if_exists, columns });
        }
        let if_not_exists = self.take("IF NOT EXISTS");
        let added = |parser: &mut Self| match parser.column_definition()? {
            (_, true) => Err(unsupported("ALTER TABLE cannot add a column to the primary key")),
            (column, false) => Ok(column),
        };
        let columns =
            if self.sees("(") { self.parenthesized(|parser| parser.list(added))? } else { vec![added(self)?] };
        Ok(Ddl::AddColumns { table, if_table_exists, if_not_exists, columns })
    }

    fn other_object(&self, verb: &str) -> Error {
        let object = self.peek();
        if object.is_any(&["UNIQUE", "SPATIAL", "HASH"]) {
            unsupported(format!("{} indexes are not supported", object.value()))
        } else if object.is("SCHEMA") {
            unsupported(format!("{verb} SCHEMA is not supported: a schema exists while a table or a cache is in it"))
        } else if object.is_any(&[
            "VIEW",
            "USER",
            "SEQUENCE",
            "TRIGGER",
            "ALIAS",
            "ROLE",
            "DATABASE",
            "TEMPORARY",
            "FUNCTION",
        ]) {
            unsupported(format!("{verb} {} is not supported", object.value()))
        } else {
            self.expected(if verb == "ALTER" { "\"TABLE\"" } else { "TABLE or INDEX" })
        }
    }

    fn create_table(&mut self) -> Result<CreateTable> {
        let if_not_exists = self.take("IF NOT EXISTS");
        let table = self.table_name()?;
        let (mut columns, mut keys) = (Vec::new(), Vec::new());
        if !self.sees("AS") {
            self.parenthesized(|parser| parser.loose_list(|parser| parser.table_element(&mut columns, &mut keys)))?;
        }
        if keys.len() > 1 {
            return Err(invalid("A table has one primary key: write one of several columns as PRIMARY KEY (a, b)"));
        }
        let parameters = self.after("WITH", |parser| parser.list(Self::table_parameters))?.unwrap_or_default().concat();
        if self.sees("AS") {
            return Err(unsupported("CREATE TABLE ... AS is not supported: create the table, then INSERT ... SELECT"));
        }
        Ok(CreateTable { table, if_not_exists, columns, primary_key: keys.pop().unwrap_or_default(), parameters })
    }

    fn table_element(&mut self, columns: &mut Vec<ColumnDefinition>, keys: &mut Vec<Vec<String>>) -> Result<()> {
        let constraint = self.after("CONSTRAINT", Self::name)?.is_some();
        if self.take("PRIMARY KEY") {
            keys.push(self.sorted_columns()?.into_iter().map(|(name, _)| name).collect());
        } else if constraint
            || ["UNIQUE (", "UNIQUE KEY", "CHECK (", "FOREIGN KEY"].iter().any(|words| self.sees(words))
        {
            return Err(unsupported("The only constraints are PRIMARY KEY and NOT NULL"));
        } else {
            let (column, is_key) = self.column_definition()?;
            keys.extend(is_key.then(|| vec![column.name.clone()]));
            columns.push(column);
        }
        Ok(())
    }

    /// Also whether it is the primary key.
    fn column_definition(&mut self) -> Result<(ColumnDefinition, bool)> {
        let mut column =
            ColumnDefinition { name: self.name()?, ty: self.column_type()?, not_null: false, default: None };
        let mut is_key = false;
        loop {
            if self.take("NOT NULL") {
                column.not_null = true;
            } else if self.take("PRIMARY KEY") {
                is_key = true;
            } else if column.default.is_none() && self.take("DEFAULT") {
                let Expr::Literal(constant) = self.expr_above(Level::Comparison)? else {
                    return Err(unsupported(format!("The DEFAULT of column \"{}\" must be a constant", column.name)));
                };
                column.default = Some(constant);
            } else if self.take("COMMENT") {
                self.string()?;
            } else if self.peek().is_any(&[
                "AUTO_INCREMENT",
                "IDENTITY",
                "GENERATED",
                "UNIQUE",
                "CHECK",
                "REFERENCES",
                "COLLATE",
            ]) {
                return Err(unsupported(format!(
                    "{} is not supported (column \"{}\")",
                    self.peek().value(),
                    column.name
                )));
            } else if self.after("CONSTRAINT", Self::name)?.is_none() && !self.take("NULL") {
                return Ok((column, is_key));
            }
        }
    }

    fn table_parameters(&mut self) -> Result<Vec<(String, Option<String>)>> {
        if !matches!(self.peek().kind, Kind::Quoted | Kind::Text) {
            return Err(self.expected("parameters in double quotes, like \"backups=1\""));
        }
        let all = self.next().value();
        let pair = |text: &str| match text.split_once('=') {
            Some((name, value)) => (name.trim().to_uppercase(), Some(value.trim().to_owned())),
            None => (text.trim().to_uppercase(), None),
        };
        Ok(all.split(',').filter(|text| !text.trim().is_empty()).map(pair).collect())
    }

    fn sorted_columns(&mut self) -> Result<Vec<(String, bool)>> {
        self.parenthesized(|parser| {
            parser.list(|parser| Ok((parser.name()?, !parser.take("ASC") && parser.take("DESC"))))
        })
    }

    fn create_index(&mut self, full_text: bool) -> Result<CreateIndex> {
        let if_not_exists = self.take("IF NOT EXISTS");
        let name = if self.sees("ON") { None } else { Some(self.table_name()?) };
        self.expect("ON")?;
        let mut table = self.table_name()?;
        if let Some(schema) = name.as_ref().and_then(|name| name.schema.as_ref())
            && table.schema.get_or_insert_with(|| schema.clone()) != schema
        {
            return Err(invalid("An index is in the schema of its table"));
        }
        let columns = self.sorted_columns()?;
        let mut inline_size = None;
        loop {
            if self.take("INLINE_SIZE") {
                inline_size = Some(self.whole_number()?);
            } else if self.after("PARALLEL", Self::whole_number)?.is_none() {
                let name = name.map(|name| name.name);
                return Ok(CreateIndex { name, table, if_not_exists, full_text, columns, inline_size });
            }
        }
    }
}
