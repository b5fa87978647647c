//! `FROM`.

use super::{Parser, Result, invalid};
use crate::{Body, Constraint, Join, JoinKind, Query, Source};

const JOINS: [(&str, JoinKind); 8] = [
    ("JOIN", JoinKind::Inner),
    ("INNER JOIN", JoinKind::Inner),
    ("LEFT JOIN", JoinKind::Left),
    ("LEFT OUTER JOIN", JoinKind::Left),
    ("RIGHT JOIN", JoinKind::Right),
    ("RIGHT OUTER JOIN", JoinKind::Right),
    ("FULL JOIN", JoinKind::Full),
    ("FULL OUTER JOIN", JoinKind::Full),
];

fn join(left: Source, right: Source, kind: JoinKind, constraint: Constraint) -> Source {
    Source::Join(Box::new(Join { left, right, kind, constraint }))
}

impl Parser<'_> {
    pub(super) fn sources(&mut self) -> Result<Source> {
        self.nested(1, |parser| {
            let mut all = parser.joins()?;
            while parser.take(",") {
                all = join(all, parser.joins()?, JoinKind::Inner, Constraint::None);
                parser.deepen()?;
            }
            Ok(all)
        })
    }

    fn joins(&mut self) -> Result<Source> {
        self.nested(1, |parser| {
            let mut left = parser.source()?;
            while parser.peek().is_any(&["JOIN", "INNER", "LEFT", "RIGHT", "FULL", "CROSS", "NATURAL"]) {
                left = parser.join(left)?;
                parser.deepen()?;
            }
            Ok(left)
        })
    }

    fn join(&mut self, left: Source) -> Result<Source> {
        if self.take("CROSS JOIN") {
            return Ok(join(left, self.source()?, JoinKind::Inner, Constraint::None));
        }
        let natural = self.take("NATURAL");
        let Some(&(_, kind)) = JOINS.iter().find(|(words, _)| self.take(words)) else {
            self.next();
            return Err(self.expected("\"JOIN\""));
        };
        // In `a LEFT JOIN b JOIN c ON x ON y`, the second join is the right side of the first.
        let mut right = self.source()?;
        while !natural && kind != JoinKind::Inner && self.peek().is_any(&["JOIN", "INNER", "LEFT", "RIGHT", "CROSS"]) {
            let depth = self.depth;
            right = self.nested(2, |parser| parser.join(right))?;
            self.depth = self.depth.max(depth + 1);
            self.deepen()?;
        }
        let constraint = if natural {
            Constraint::Natural
        } else if self.take("ON") {
            Constraint::On(self.expr()?)
        } else if self.take("USING") {
            Constraint::Using(self.names()?)
        } else {
            Constraint::None
        };
        Ok(join(left, right, kind, constraint))
    }

    fn source(&mut self) -> Result<Source> {
        if self.sees("VALUES (") {
            self.next();
            let rows = self.rows(Self::expr)?;
            return self.derived(Box::new(Body::Values(rows).into()));
        }
        if !self.take("(") {
            return self.named_source();
        }
        let query = if self.sees_query() {
            self.query()?
        } else {
            match self.sources()? {
                Source::Query { query, alias: None, .. } => self.query_after(query)?,
                joined => return self.expect(")").map(|()| joined),
            }
        };
        self.expect(")")?;
        self.derived(query)
    }

    fn derived(&mut self, query: Box<Query>) -> Result<Source> {
        let alias = self.alias()?;
        let columns = if alias.is_some() { self.names_if_any()? } else { Vec::new() };
        Ok(Source::Query { query, alias, columns })
    }

    fn named_source(&mut self) -> Result<Source> {
        let distinct = self.sees("TABLE_DISTINCT (");
        if self.take_any(&["TABLE (", "TABLE_DISTINCT ("]) {
            let columns = self.list(|parser| {
                let (name, ty) = (parser.name()?, parser.column_type()?);
                parser.expect("=")?;
                Ok((name, ty, parser.expr()?))
            })?;
            self.expect(")")?;
            return Ok(Source::Arrays { columns, distinct, alias: self.alias()? });
        }
        let name = self.table_name()?;
        if self.sees("(") {
            if name.schema.is_some() || !matches!(name.name.as_str(), "TEXT_SEARCH" | "SYSTEM_RANGE") {
                return Err(invalid(format!(
                    "Function \"{name}\" not found: FROM takes TABLE, TEXT_SEARCH and SYSTEM_RANGE"
                )));
            }
            let arguments = self.parenthesized(|parser| parser.list(Self::expr))?;
            return Ok(Source::Function { name: name.name, arguments, alias: self.alias()? });
        }
        let alias = self.alias()?;
        // The choice of an index is left to the engine.
        if !self.take("USE INDEX ( )") && self.take("USE INDEX") {
            self.names()?;
        }
        Ok(Source::Table { name, alias })
    }
}
