//! Expressions as text, for the names of result columns and for messages.

use std::fmt::{self, Display, Formatter};

use firesteel_sql_rows::Datum;

use crate::{Arithmetic, Body, Call, Comparison, Expr, Item, Query};

impl Expr {
    /// As H2 writes it: every operation in parentheses but the outermost. A subquery is cut short.
    pub fn label(&self) -> String {
        let text = self.to_string();
        let enclosed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        enclosed.map_or_else(|| text.clone(), str::to_owned)
    }
}

struct Joined<'a>(&'a [Expr], &'a str);

impl Display for Joined<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(i, expr)| write!(f, "{}{expr}", if i == 0 { "" } else { self.1 }))
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(literal) => write_literal(literal, f),
            Self::Parameter(index) => write!(f, "?{}", index + 1),
            Self::Column { table: Some(table), name } => write!(f, "{table}.{name}"),
            Self::Column { table: None, name } => f.write_str(name),
            Self::And(all) => write!(f, "({})", Joined(all, " AND ")),
            Self::Or(all) => write!(f, "({})", Joined(all, " OR ")),
            Self::Not(inner) => write!(f, "(NOT {inner})"),
            Self::Negate(inner) => write!(f, "(- {inner})"),
            Self::Arithmetic(left, operator, right) => write!(f, "({left} {operator} {right})"),
            Self::Compare(left, comparison, right) => write!(f, "({left} {comparison} {right})"),
            Self::IsNull(inner) => write!(f, "({inner} IS NULL)"),
            Self::Between { value, low, high } => write!(f, "({value} BETWEEN {low} AND {high})"),
            Self::InList(value, list) => write!(f, "({value} IN({}))", Joined(list, ", ")),
            Self::Like { value, pattern, ignore_case: false, .. } => write!(f, "({value} LIKE {pattern})"),
            Self::Like { value, pattern, .. } => write!(f, "({value} ILIKE {pattern})"),
            Self::Case { operand, branches, otherwise } => {
                f.write_str("CASE")?;
                operand.iter().try_for_each(|operand| write!(f, " {operand}"))?;
                branches.iter().try_for_each(|(when, then)| write!(f, " WHEN {when} THEN {then}"))?;
                otherwise.iter().try_for_each(|otherwise| write!(f, " ELSE {otherwise}"))?;
                f.write_str(" END")
            }
            Self::Cast(inner, ty) => write!(f, "CAST({inner} AS {ty})"),
            Self::Call(call) => write_call(call, f),
            Self::Row(all) => write!(f, "ROW({})", Joined(all, ", ")),
            Self::Subquery(query) => write!(f, "({})", outline(query)),
            Self::Exists(query) => write!(f, "EXISTS({})", outline(query)),
            Self::Quantified { value, comparison, all, query } => {
                write!(f, "({value} {comparison} {}({}))", if *all { "ALL" } else { "ANY" }, outline(query))
            }
        }
    }
}

fn write_literal(literal: &Datum<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    match literal {
        Datum::Varchar(text) => write!(f, "'{}'", text.replace('\'', "''")),
        Datum::Binary(_) => write!(f, "X'{literal}'"),
        Datum::Date(_) | Datum::Time(_) | Datum::Timestamp(_) | Datum::Uuid(_) => {
            write!(f, "{} '{literal}'", literal.sql_type().name())
        }
        _ => write!(f, "{literal}"),
    }
}

fn write_call(call: &Call, f: &mut Formatter<'_>) -> fmt::Result {
    let prefix = match (call.distinct, call.name == "COUNT" && call.arguments.is_empty()) {
        (true, _) => "DISTINCT ",
        (_, true) => "*",
        _ => "",
    };
    write!(f, "{}({prefix}{})", call.name, Joined(&call.arguments, ", "))?;
    call.filter.iter().try_for_each(|filter| write!(f, " FILTER (WHERE {filter})"))?;
    call.over.iter().try_for_each(|_| f.write_str(" OVER (...)"))
}

fn outline(query: &Query) -> String {
    match &query.body {
        Body::Select(select) => {
            format!("SELECT {} ...", select.items.iter().map(Item::label).collect::<Vec<_>>().join(", "))
        }
        _ => "SELECT ...".to_owned(),
    }
}

impl Display for Arithmetic {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
            Self::Concatenate => "||",
        })
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
            Self::Same => "IS",
            Self::Distinct => "IS NOT",
        })
    }
}
