//! Operators, by precedence climbing.

use firesteel_sql_rows::Datum;

use super::{Parser, Result};
use crate::lexer::Kind;
use crate::{Arithmetic, Comparison, Expr, Query};

/// How tightly an operator binds.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Level {
    Any,
    Or,
    And,
    Not,
    Comparison,
    Concatenation,
    Sum,
    Product,
    Sign,
    Cast,
}

const COMPARISONS: [(&str, Comparison); 7] = [
    ("=", Comparison::Equal),
    ("<>", Comparison::NotEqual),
    ("!=", Comparison::NotEqual),
    ("<", Comparison::Less),
    ("<=", Comparison::LessOrEqual),
    (">", Comparison::Greater),
    (">=", Comparison::GreaterOrEqual),
];

const PREDICATES: &[&str] = &["IN", "BETWEEN", "LIKE", "ILIKE", "REGEXP"];

impl Parser<'_> {
    pub(super) fn expr(&mut self) -> Result<Expr> {
        self.expr_above(Level::Any)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    pub(super) fn expr_above(&mut self, floor: Level) -> Result<Expr> {
        self.nested(1, |parser| {
            let mut left = parser.prefixed()?;
            while let Some(level) = parser.level().filter(|&level| level > floor) {
                left = match level {
                    Level::Or | Level::And => parser.connective(left, level),
                    Level::Comparison => parser.comparison(Box::new(left)),
                    _ => parser.arithmetic(left, level),
                }?;
                parser.deepen()?;
            }
            Ok(left)
        })
    }

    /// That of the operator that comes next, if one does.
    fn level(&self) -> Option<Level> {
        let token = self.peek();
        match (token.kind, token.text) {
            (Kind::Symbol, "=" | "<>" | "!=" | "<" | "<=" | ">" | ">=") => Some(Level::Comparison),
            (Kind::Symbol, "||") => Some(Level::Concatenation),
            (Kind::Symbol, "+" | "-") => Some(Level::Sum),
            (Kind::Symbol, "*" | "/" | "%") => Some(Level::Product),
            (Kind::Symbol, "::") => Some(Level::Cast),
            (Kind::Word, _) if token.is("OR") => Some(Level::Or),
            (Kind::Word, _) if token.is("AND") => Some(Level::And),
            (Kind::Word, _) if token.is("IS") || self.ahead(usize::from(token.is("NOT"))).is_any(PREDICATES) => {
                Some(Level::Comparison)
            }
            _ => None,
        }
    }

    fn prefixed(&mut self) -> Result<Expr> {
        if self.take("NOT") {
            self.expr_above(Level::Not).map(|inner| Expr::Not(Box::new(inner)))
        } else if self.take("+") {
            self.expr_above(Level::Sign)
        } else if !self.take("-") {
            self.term()
        } else if self.peek().kind == Kind::Number {
            self.number("-").map(Expr::Literal)
        } else {
            self.expr_above(Level::Sign).map(|inner| Expr::Negate(Box::new(inner)))
        }
    }

    /// A whole run of `AND`s or of `OR`s, as one node.
    fn connective(&mut self, first: Expr, level: Level) -> Result<Expr> {
        let mut all = Vec::new();
        let mut next = first;
        loop {
            match (next, level) {
                (Expr::And(mut more), Level::And) | (Expr::Or(mut more), Level::Or) => all.append(&mut more),
                (one, _) => all.push(one),
            }
            if !self.take(if level == Level::And { "AND" } else { "OR" }) {
                return Ok(if level == Level::And { Expr::And(all) } else { Expr::Or(all) });
            }
            next = self.expr_above(level)?;
        }
    }

    fn arithmetic(&mut self, left: Expr, level: Level) -> Result<Expr> {
        let operator = match self.next().text {
            "::" => return Ok(Expr::Cast(Box::new(left), self.column_type()?)),
            "+" => Arithmetic::Add,
            "-" => Arithmetic::Subtract,
            "*" => Arithmetic::Multiply,
            "/" => Arithmetic::Divide,
            "%" => Arithmetic::Remainder,
            _ => Arithmetic::Concatenate,
        };
        if level == Level::Sum && self.sees_interval() {
            return self.interval(left, operator == Arithmetic::Subtract);
        }
        Ok(Expr::Arithmetic(Box::new(left), operator, Box::new(self.expr_above(level)?)))
    }

    fn operand(&mut self) -> Result<Box<Expr>> {
        self.expr_above(Level::Comparison).map(Box::new)
    }

    fn comparison(&mut self, value: Box<Expr>) -> Result<Expr> {
        if let Some(&(_, comparison)) = COMPARISONS.iter().find(|(sign, _)| self.take(sign)) {
            let quantified = self.peek().is_any(&["ALL", "ANY", "SOME"]) && self.ahead(1).is("(");
            if quantified {
                return self.quantified(value, comparison);
            }
            return Ok(Expr::Compare(value, comparison, self.operand()?));
        }
        if self.take("IS") {
            return self.is(value);
        }
        let negated = self.take("NOT");
        let test = if self.take("IN") { self.membership(value) } else { self.range_or_pattern(value) }?;
        if !negated {
            return Ok(test);
        }
        self.deepen()?;
        Ok(Expr::Not(Box::new(test)))
    }

    fn quantified(&mut self, value: Box<Expr>, comparison: Comparison) -> Result<Expr> {
        let all = self.next().is("ALL");
        if !all && comparison == Comparison::Equal {
            return self.membership(value);
        }
        Ok(Expr::Quantified { value, comparison, all, query: self.parenthesized(Self::query)? })
    }

    fn is(&mut self, value: Box<Expr>) -> Result<Expr> {
        let negated = self.take("NOT");
        if self.take("NULL") {
            self.deepen()?;
            return Ok(if negated { Expr::Not(Box::new(Expr::IsNull(value))) } else { Expr::IsNull(value) });
        }
        let comparison = if negated == self.take("DISTINCT FROM") { Comparison::Same } else { Comparison::Distinct };
        Ok(Expr::Compare(value, comparison, self.operand()?))
    }

    fn membership(&mut self, value: Box<Expr>) -> Result<Expr> {
        let any =
            |value, query: Box<Query>| Expr::Quantified { value, comparison: Comparison::Equal, all: false, query };
        if self.take("( )") {
            return Ok(Expr::Literal(Datum::Boolean(false)));
        }
        // Spring Data writes `IN ?`.
        if !self.sees("(") && self.peek().kind != Kind::Parameter {
            return Err(self.expected("\"(\""));
        }
        let start = self.at;
        Ok(match self.term()? {
            Expr::Subquery(query) => any(value, query),
            // `(a, b) IN ((1, 2))` has one row, and not two values.
            Expr::Row(list) if !matches!(*value, Expr::Row(_)) || matches!(list[0], Expr::Row(_)) => {
                Expr::InList(value, list)
            }
            Expr::Row(_) if !self.tokens[start + 1].is("(") => {
                return Err(super::invalid("A row can only be IN a list of rows"));
            }
            one => Expr::InList(value, vec![one]),
        })
    }

    fn range_or_pattern(&mut self, value: Box<Expr>) -> Result<Expr> {
        let word = self.next();
        let first = self.operand()?;
        if word.is("BETWEEN") {
            self.expect("AND")?;
            return Ok(Expr::Between { value, low: first, high: self.operand()? });
        }
        if word.is("REGEXP") {
            return Ok(Expr::call("REGEXP_LIKE", vec![*value, *first]));
        }
        let escape = if self.take("{ ESCAPE") {
            let escape = self.operand()?;
            self.expect("}")?;
            Some(escape)
        } else {
            self.after("ESCAPE", Self::operand)?
        };
        Ok(Expr::Like { value, pattern: first, escape, ignore_case: word.is("ILIKE") })
    }
}
