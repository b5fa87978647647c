//! What operators work on.

use super::{Parser, Result, invalid, table_of};
use crate::lexer::Kind;
use crate::{Expr, MAX_PARAMETERS};

/// Functions that need no parentheses.
const BARE_FUNCTIONS: &[&str] = &[
    "CURRENT_DATE",
    "CURRENT_TIME",
    "CURRENT_TIMESTAMP",
    "CURRENT_USER",
    "LOCALTIME",
    "LOCALTIMESTAMP",
    "SYSDATE",
    "SYSTIME",
    "SYSTIMESTAMP",
    "TODAY",
];

impl Parser<'_> {
    pub(super) fn term(&mut self) -> Result<Expr> {
        if let Some(literal) = self.literal()? {
            return Ok(Expr::Literal(literal));
        }
        let token = self.peek();
        let called = token.kind == Kind::Word && self.ahead(1).is("(");
        match token.kind {
            Kind::Parameter => self.parameter(),
            _ if self.take("(") || self.take("ROW (") => self.in_parentheses(),
            _ if self.take("{ FN") => self.expr().and_then(|call| self.expect("}").map(|()| call)),
            _ if self.take("CASE") => self.nested(1, Self::case),
            _ if self.take("EXISTS") => self.parenthesized(Self::query).map(Expr::Exists),
            _ if !self.sees_name() => Err(self.expected("an expression")),
            _ if called => self.nested(1, Self::function),
            _ => self.column(),
        }
    }

    fn column(&mut self) -> Result<Expr> {
        if self.peek().is_any(BARE_FUNCTIONS) && !self.ahead(1).is(".") {
            return Ok(Expr::call(&self.next().value(), Vec::new()));
        }
        if self.sees_interval() {
            return Err(invalid("An INTERVAL can only follow a + or a -"));
        }
        let mut path = self.path()?;
        let name = path.pop().expect("a path has a name");
        Ok(Expr::Column { table: (!path.is_empty()).then(|| table_of(path)).transpose()?, name })
    }

    fn parameter(&mut self) -> Result<Expr> {
        let digits = &self.peek().text[1..];
        if *self.numbered.get_or_insert(!digits.is_empty()) == digits.is_empty() {
            return Err(invalid("Parameters with numbers (?1) and without (?) cannot be mixed"));
        }
        let number = if digits.is_empty() { self.parameters + 1 } else { digits.parse().unwrap_or(0) };
        if !(1..=MAX_PARAMETERS).contains(&number) {
            return Err(self.expected(&format!("a parameter from number 1 to number {MAX_PARAMETERS}")));
        }
        self.next();
        self.parameters = self.parameters.max(number);
        Ok(Expr::Parameter(number - 1))
    }

    /// What follows a `(`: an expression, a row or a query.
    fn in_parentheses(&mut self) -> Result<Expr> {
        let inner = if self.sees_query() {
            Expr::Subquery(self.query()?)
        } else {
            let mut all = self.list(Self::expr)?;
            match if all.len() == 1 { all.remove(0) } else { Expr::Row(all) } {
                Expr::Subquery(first) => Expr::Subquery(self.query_after(first)?),
                other => other,
            }
        };
        self.expect(")")?;
        Ok(inner)
    }

    fn case(&mut self) -> Result<Expr> {
        let operand = if self.sees("WHEN") { None } else { Some(Box::new(self.expr()?)) };
        let mut branches = Vec::new();
        while branches.is_empty() || self.sees("WHEN") {
            self.expect("WHEN")?;
            let when = self.expr()?;
            self.expect("THEN")?;
            branches.push((when, self.expr()?));
        }
        let otherwise = self.after("ELSE", Self::expr)?.map(Box::new);
        self.expect("END")?;
        self.take("CASE");
        Ok(Expr::Case { operand, branches, otherwise })
    }
}
