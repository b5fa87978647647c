//! Calls, with the keywords that some take among their arguments, and windows.

use firesteel_sql_rows::Datum;

use super::operator::Level;
use super::{Parser, Result, invalid, unsupported};
use crate::lexer::Kind;
use crate::{Call, Expr, Frame, FrameBound, FrameUnit, Window};

const UNITS: &[&str] = &["YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE", "SECOND", "MILLISECOND"];

fn text(value: String) -> Expr {
    Expr::Literal(Datum::Varchar(value.into()))
}

impl Parser<'_> {
    pub(super) fn function(&mut self) -> Result<Expr> {
        let mut call = Box::new(Call { name: self.name()?, ..Call::default() });
        self.expect("(")?;
        match call.name.as_str() {
            "CAST" => return self.cast("AS"),
            "CONVERT" => return self.cast(","),
            "EXTRACT" | "DATEADD" | "DATEDIFF" | "TIMESTAMPADD" | "TIMESTAMPDIFF" | "DATE_TRUNC" => {
                self.unit_first(&mut call)
            }
            "SUBSTRING" | "SUBSTR" => self.separated(&mut call, &["FROM", "FOR"]),
            "POSITION" => self.separated(&mut call, &["IN"]),
            "TRIM" => self.trim(&mut call),
            _ => self.arguments(&mut call),
        }?;
        self.expect(")")?;
        self.filter_and_window(&mut call)?;
        Ok(Expr::Call(call))
    }

    fn cast(&mut self, separator: &str) -> Result<Expr> {
        let value = self.expr()?;
        self.expect(separator)?;
        let ty = self.column_type()?;
        self.expect(")")?;
        Ok(Expr::Cast(Box::new(value), ty))
    }

    fn arguments(&mut self, call: &mut Call) -> Result<()> {
        if self.sees(")") || call.name == "COUNT" && self.take("*") {
            return Ok(());
        }
        call.distinct = !self.take("ALL") && self.take("DISTINCT");
        // H2 takes a query without parentheses of its own.
        call.arguments = if self.sees("SELECT") { vec![Expr::Subquery(self.query()?)] } else { self.list(Self::expr)? };
        call.order_by = self.order_by()?;
        if call.name == "GROUP_CONCAT" {
            if call.arguments.len() > 1 {
                return Err(invalid("GROUP_CONCAT takes one value: write its separator as SEPARATOR ','"));
            }
            call.arguments.extend(self.after("SEPARATOR", Self::expr)?);
        }
        Ok(())
    }

    fn unit_first(&mut self, call: &mut Call) -> Result<()> {
        let bare = self.peek().kind == Kind::Word && self.ahead(1).is_any(&[",", "FROM"]);
        call.arguments.push(if bare { text(self.next().value()) } else { self.expr()? });
        if !(call.name == "EXTRACT" && self.take("FROM")) {
            self.expect(",")?;
        }
        call.arguments.append(&mut self.list(Self::expr)?);
        Ok(())
    }

    /// Arguments that commas separate, or else these words in their order.
    fn separated(&mut self, call: &mut Call, words: &[&str]) -> Result<()> {
        call.arguments.push(self.expr_above(Level::Comparison)?);
        if self.sees("FOR") && words.contains(&"FOR") {
            call.arguments.push(Expr::Literal(Datum::Int(1)));
        }
        for word in words {
            if self.take(word) || self.take(",") {
                call.arguments.push(self.expr()?);
            }
        }
        Ok(())
    }

    fn trim(&mut self, call: &mut Call) -> Result<()> {
        let sides = [("LEADING", "LTRIM"), ("TRAILING", "RTRIM"), ("BOTH", "TRIM")];
        if let Some((_, name)) = sides.iter().find(|(side, _)| self.take(side)) {
            (*name).clone_into(&mut call.name);
        }
        self.take("FROM");
        call.arguments = self.list(Self::expr)?;
        if let Some(value) = self.after("FROM", Self::expr)? {
            call.arguments.insert(0, value);
        }
        Ok(())
    }

    pub(super) fn sees_interval(&self) -> bool {
        self.sees("INTERVAL") && matches!(self.ahead(1).kind, Kind::Text | Kind::Number | Kind::Parameter)
    }

    /// `time + INTERVAL '3' MONTH`, or `'3 months'`, as a call of `DATEADD`.
    pub(super) fn interval(&mut self, time: Expr, subtracted: bool) -> Result<Expr> {
        self.expect("INTERVAL")?;
        let mut amount = self.term()?;
        let mut unit = None;
        if let Expr::Literal(Datum::Varchar(both)) = &amount {
            let (number, word) = both.trim().split_once(' ').unwrap_or((both.trim(), ""));
            unit = (!word.is_empty()).then(|| word.trim().to_uppercase());
            let number =
                number.parse().map_err(|_| invalid("An INTERVAL is a whole number of one unit, like '3' MONTH"))?;
            amount = Expr::Literal(Datum::Int(number));
        }
        let unit = unit.map_or_else(|| self.name(), Ok)?;
        let unit = unit.strip_suffix('S').unwrap_or(&unit);
        if !UNITS.contains(&unit) || self.sees("TO") {
            return Err(invalid(format!("An INTERVAL has one unit of these: {}", UNITS.join(", "))));
        }
        if self.sees("(") {
            self.parenthesized(Self::whole_number)?;
        }
        let amount = if subtracted { Expr::Negate(Box::new(amount)) } else { amount };
        Ok(Expr::call("DATEADD", vec![text(unit.to_owned()), amount, time]))
    }

    fn filter_and_window(&mut self, call: &mut Call) -> Result<()> {
        if self.take("FILTER ( WHERE") {
            call.filter = Some(self.expr()?);
            self.expect(")")?;
        }
        if self.sees("IGNORE NULLS") || self.sees("WITHIN GROUP") {
            return Err(unsupported(format!("{} {} is not supported", self.next().value(), self.next().value())));
        }
        if self.take("OVER") {
            call.over =
                Some(self.nested(2, |parser| if parser.sees("(") { parser.window() } else { parser.named_window() })?);
        }
        Ok(())
    }

    pub(super) fn window(&mut self) -> Result<Window> {
        self.expect("(")?;
        let refines = self.sees_name() && !self.peek().is_any(&["PARTITION", "ROWS", "RANGE", "GROUPS"]);
        let mut window = if refines { self.nested(2, Self::named_window)? } else { Window::default() };
        if !refines && self.take("PARTITION BY") {
            window.partition_by = self.list(Self::expr)?;
        }
        if window.order_by.is_empty() {
            window.order_by = self.order_by()?;
        }
        let units = [("ROWS", FrameUnit::Rows), ("RANGE", FrameUnit::Range), ("GROUPS", FrameUnit::Groups)];
        if let Some(&(_, unit)) = units.iter().find(|(word, _)| self.take(word)) {
            let between = self.take("BETWEEN");
            let start = self.frame_bound()?;
            let end = if between { self.expect("AND").and_then(|()| self.frame_bound())? } else { FrameBound::Current };
            window.frame = Some(Frame { unit, start, end });
        }
        if self.sees("EXCLUDE") {
            return Err(unsupported("EXCLUDE in a window's frame is not supported"));
        }
        self.expect(")")?;
        Ok(window)
    }

    fn frame_bound(&mut self) -> Result<FrameBound> {
        if self.take("CURRENT ROW") {
            return Ok(FrameBound::Current);
        }
        let distance = if self.take("UNBOUNDED") { None } else { Some(self.term()?) };
        if self.take("PRECEDING") {
            return Ok(FrameBound::Preceding(distance));
        }
        self.expect("FOLLOWING")?;
        Ok(FrameBound::Following(distance))
    }

    /// Looks the name up in the `WINDOW` clause, which comes later in the text.
    fn named_window(&mut self) -> Result<Window> {
        let name = self.name()?;
        let (back, parameters) = (self.at, self.parameters);
        self.at = self.select_start;
        let (mut open, mut in_clause) = (0, false);
        loop {
            if self.at_end() || open == 0 && self.peek().is_any(&[")", "UNION", "EXCEPT", "MINUS", "INTERSECT"]) {
                return Err(invalid(format!("Window \"{name}\" not found")));
            }
            let named = open == 0 && in_clause && self.sees_name() && self.peek().value() == name;
            let token = self.next();
            if named && self.take("AS") {
                break;
            }
            in_clause |= open == 0 && token.is("WINDOW");
            open += i32::from(token.is("(")) - i32::from(token.is(")"));
        }
        let window = self.window()?;
        if self.numbered == Some(false) && self.parameters != parameters {
            return Err(unsupported("Parameters in a WINDOW clause need numbers, like ?1"));
        }
        self.repeat(self.select_start, 1)?;
        self.at = back;
        Ok(window)
    }
}
