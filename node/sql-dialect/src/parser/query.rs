//! Queries, but for their `FROM`.

use firesteel_sql_rows::Datum;

use super::{Parser, Result, invalid, table_of, unsupported};
use crate::lexer::Kind;
use crate::{Body, CommonTable, Expr, Item, Order, Query, Select, SetOperator};

/// What a query counts for in the limit on nesting.
const QUERY_COST: usize = 3;

fn body_of(query: Box<Query>) -> Body {
    let plain = query.with.is_empty() && query.order_by.is_empty() && query.limit.is_none() && query.offset.is_none();
    if plain { query.body } else { Body::Nested(query) }
}

impl Parser<'_> {
    pub(super) fn sees_query(&self) -> bool {
        self.peek().is_any(&["SELECT", "WITH", "VALUES"])
    }

    pub(super) fn query(&mut self) -> Result<Box<Query>> {
        self.nested(QUERY_COST, |parser| {
            let with = parser.with()?;
            parser.query_with(with)
        })
    }

    /// A query whose `WITH` has been read.
    pub(super) fn query_with(&mut self, with: Vec<CommonTable>) -> Result<Box<Query>> {
        let outer_select = self.select_start;
        let parenthesized = self.sees("(");
        let first = self.query_term()?;
        let query = self.rest_of_query(first, parenthesized)?;
        self.select_start = outer_select;
        Ok(with_tables(with, query))
    }

    /// Goes on after a query in parentheses, which may turn out to be only the start of one.
    pub(super) fn query_after(&mut self, first: Box<Query>) -> Result<Box<Query>> {
        if self.sees(")") {
            return Ok(first);
        }
        let outer_select = self.select_start;
        let depth = self.depth;
        let query = self.nested(QUERY_COST, |parser| parser.rest_of_query(first, true))?;
        self.depth = self.depth.max(depth + QUERY_COST);
        self.deepen()?;
        self.select_start = outer_select;
        Ok(query)
    }

    pub(super) fn with(&mut self) -> Result<Vec<CommonTable>> {
        if !self.take("WITH") {
            return Ok(Vec::new());
        }
        let recursive = self.take("RECURSIVE");
        self.list(|parser| {
            let (name, columns) = (parser.name()?, parser.names_if_any()?);
            parser.expect("AS")?;
            Ok(CommonTable { name, columns, query: *parser.parenthesized(Self::query)?, recursive })
        })
    }

    /// As in H2, and not as in the standard, `INTERSECT` binds no more tightly than the other set operators.
    fn rest_of_query(&mut self, mut query: Box<Query>, parenthesized: bool) -> Result<Box<Query>> {
        let mut rest = Vec::new();
        while self.peek().is_any(&["UNION", "INTERSECT", "EXCEPT", "MINUS"]) {
            let (word, all) = (self.next().value(), !self.take("DISTINCT") && self.take("ALL"));
            let operator = match word.as_str() {
                "UNION" => SetOperator::Union { all },
                "INTERSECT" => SetOperator::Intersect { all },
                _ => SetOperator::Except { all },
            };
            rest.push((operator, body_of(self.query_term()?)));
        }
        if !rest.is_empty() {
            query = Box::new(Body::Set(Box::new(body_of(query)), rest).into());
        } else if parenthesized && self.peek().is_any(&["ORDER", "LIMIT", "OFFSET", "FETCH"]) {
            query = Box::new(body_of(query).into());
        }
        self.order_and_limit(&mut query)?;
        Ok(query)
    }

    fn query_term(&mut self) -> Result<Box<Query>> {
        if self.sees("(") {
            self.parenthesized(Self::query)
        } else if self.take("VALUES") {
            self.rows(Self::expr).map(|rows| Box::new(Body::Values(rows).into()))
        } else {
            self.select()
        }
    }

    /// The rows of a `VALUES`. One of a single value needs no parentheses.
    pub(super) fn rows<T>(&mut self, cell: fn(&mut Self) -> Result<T>) -> Result<Vec<Vec<T>>> {
        let rows = self.list(|parser| {
            if !parser.take_any(&["(", "ROW ("]) {
                return Ok(vec![cell(parser)?]);
            }
            let mut row = parser.loose_list(cell)?;
            row.shrink_to_fit();
            parser.expect(")").map(|()| row)
        })?;
        match rows.iter().position(|row| row.len() != rows[0].len()) {
            Some(odd) => Err(invalid(format!(
                "Column count does not match: row {} of VALUES has {}, and the first has {}",
                odd + 1,
                rows[odd].len(),
                rows[0].len()
            ))),
            None => Ok(rows),
        }
    }

    fn select(&mut self) -> Result<Box<Query>> {
        self.select_start = self.at;
        self.expect("SELECT")?;
        let mut select = Box::<Select>::default();
        let top = self.top()?;
        select.distinct = !self.take("ALL") && self.take("DISTINCT");
        if select.distinct && self.sees("ON") {
            return Err(unsupported("DISTINCT ON is not supported: filter on ROW_NUMBER() OVER (PARTITION BY ...)"));
        }
        let limit = if top.is_some() { top } else { self.top()? };
        select.items = self.list(Self::item)?;
        select.from = self.after("FROM", Self::sources)?;
        self.conditions(&mut select)?;
        Ok(Box::new(Query { limit, ..Body::Select(select).into() }))
    }

    fn conditions(&mut self, select: &mut Select) -> Result<()> {
        select.filter = self.after("WHERE", Self::expr)?;
        if self.take("GROUP BY") && !self.take("( )") {
            if ["ROLLUP (", "CUBE (", "GROUPING SETS"].iter().any(|words| self.sees(words)) {
                return Err(unsupported("ROLLUP, CUBE and GROUPING SETS are not supported: use UNION ALL"));
            }
            for key in self.list(Self::expr)? {
                select.group_by.extend(if let Expr::Row(keys) = key { keys } else { vec![key] });
            }
        }
        select.having = self.after("HAVING", Self::expr)?;
        // Each use of a window has read its definition already.
        if self.take("WINDOW") {
            self.list(|parser| parser.name().and_then(|_| parser.expect("AS")).and_then(|()| parser.window()))?;
        }
        Ok(())
    }

    pub(super) fn top(&mut self) -> Result<Option<Expr>> {
        let count = self.ahead(1);
        let counted = matches!(count.kind, Kind::Number | Kind::Parameter) || count.is("(");
        if counted && self.take("TOP") { self.nested(1, Self::term).map(Some) } else { Ok(None) }
    }

    fn item(&mut self) -> Result<Item> {
        if self.take("*") {
            return Ok(Item::All(None));
        }
        let dots = (0..3).take_while(|part| self.ahead(2 * part + 1).is(".")).count();
        if dots > 0 && self.ahead(2 * dots).is("*") {
            let table = table_of(self.path()?)?;
            return self.expect(". *").map(|()| Item::All(Some(table)));
        }
        Ok(Item::Expr { expr: self.expr()?, alias: self.alias()? })
    }

    pub(super) fn order_by(&mut self) -> Result<Vec<Order>> {
        if !self.take("ORDER BY") {
            return Ok(Vec::new());
        }
        self.list(|parser| {
            let expr = parser.expr()?;
            let descending = !parser.take("ASC") && parser.take("DESC");
            // Spring Data writes NULL for NULLS.
            let last = parser.take_any(&["NULLS LAST", "NULL LAST"]);
            let nulls_first = !last && (parser.take_any(&["NULLS FIRST", "NULL FIRST"]) || !descending);
            Ok(Order { expr, descending, nulls_first })
        })
    }

    fn order_and_limit(&mut self, query: &mut Query) -> Result<()> {
        if self.sees("ORDER") {
            query.order_by = self.order_by()?;
        }
        let (mut limit, mut offset) = (None, None);
        loop {
            if limit.is_none() && self.take("LIMIT") {
                limit = Some(if self.take("ALL") { Expr::Literal(Datum::Null) } else { self.expr()? });
                if offset.is_none() && self.take(",") {
                    offset = limit.replace(self.expr()?);
                }
            } else if offset.is_none() && self.take("OFFSET") {
                offset = Some(self.expr()?);
                self.take_any(&["ROWS", "ROW"]);
            } else if limit.is_none() && self.take_any(&["FETCH FIRST", "FETCH NEXT"]) {
                limit = Some(if self.peek().is_any(&["ROWS", "ROW"]) {
                    Expr::Literal(Datum::Int(1))
                } else {
                    self.expr()?
                });
                self.take_any(&["ROWS", "ROW"]);
                self.expect("ONLY")?;
            } else {
                break;
            }
        }
        if limit.is_some() && query.limit.is_some() {
            return Err(invalid("A query cannot have both TOP and a LIMIT"));
        }
        query.limit = limit.or(query.limit.take());
        query.offset = offset.or(query.offset.take());
        if self.sees("FOR UPDATE") {
            return Err(unsupported("SELECT FOR UPDATE is not supported: statements take no part in transactions"));
        }
        self.take_any(&["FOR READ ONLY", "FOR FETCH ONLY"]);
        Ok(())
    }
}

/// The query, with these tables around its own.
pub(super) fn with_tables(with: Vec<CommonTable>, mut query: Box<Query>) -> Box<Query> {
    if !with.is_empty() {
        if !query.with.is_empty() {
            query = Box::new(Body::Nested(query).into());
        }
        query.with = with;
    }
    query
}
