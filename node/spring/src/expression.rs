//! `#{...}`: the part of Spring's expression language that configurations use. Nothing here calls anything.
//!
//! Whole numbers have 64 bits whether or not they end in `L`, so `#{4 * 1024 * 1024 * 1024}` is what its author meant.

use crate::limits::{MAX_DEPTH, MAX_TEXT_BYTES};

type Result<T> = std::result::Result<T, String>;

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Null,
    Whole(i64),
    Real(f64),
    Text(String),
    Texts(Vec<String>),
    /// A class or one of its static fields.
    Name(String),
    Environment,
    /// The variable of this name, which is not set. Spring would make that null, and drop it from a path in silence.
    Unset(String),
}

impl Outcome {
    pub fn into_text(self) -> Result<String> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Whole(number) => Ok(number.to_string()),
            Self::Real(number) => Ok(format!("{number:?}")),
            Self::Name(name) => Err(format!("the value of {name} is not known here; write it out")),
            Self::Unset(name) => Err(format!("the variable {name} is not set")),
            Self::Null | Self::Texts(_) | Self::Environment => Err("expected a single value".into()),
        }
    }

    pub fn constant(name: String) -> Self {
        match name.strip_prefix("java.lang.").unwrap_or(&name) {
            "Integer.MAX_VALUE" => Self::Whole(i32::MAX.into()),
            "Long.MAX_VALUE" => Self::Whole(i64::MAX),
            "Boolean.TRUE" => Self::Text("true".into()),
            "Boolean.FALSE" => Self::Text("false".into()),
            _ => Self::Name(name),
        }
    }
}

/// Java's `TimeUnit`s, in milliseconds.
pub const TIME_UNITS: &[(&str, i64)] =
    &[("MILLISECONDS", 1), ("SECONDS", 1000), ("MINUTES", 60_000), ("HOURS", 3_600_000), ("DAYS", 86_400_000)];

/// Text that is one expression has that one's value. In any other, each expression is replaced by its text.
pub fn evaluate(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Outcome> {
    let mut parser = Parser { rest: text, variable, depth: 0 };
    let mut whole = String::new();
    while let Some((before, rest)) = parser.rest.split_once("#{") {
        let is_first = parser.rest.len() == text.len() && before.is_empty();
        parser.rest = rest;
        let outcome = parser.expression()?;
        parser.expect("}")?;
        if is_first && parser.rest.is_empty() {
            return Ok(outcome);
        }
        whole = join(whole + before, outcome)?;
    }
    Ok(Outcome::Text(whole + parser.rest))
}

fn join(text: String, more: Outcome) -> Result<String> {
    let joined = text + &more.into_text()?;
    if joined.len() > MAX_TEXT_BYTES {
        return Err(format!("the value is longer than the limit of {} KiB", MAX_TEXT_BYTES >> 10));
    }
    Ok(joined)
}

struct Parser<'a> {
    rest: &'a str,
    variable: &'a dyn Fn(&str) -> Option<String>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn expression(&mut self) -> Result<Outcome> {
        let mut outcome = self.operations(0)?;
        while self.take("?:") {
            let other = self.operations(0)?;
            if matches!(outcome, Outcome::Null | Outcome::Unset(_)) || outcome == Outcome::Text(String::new()) {
                outcome = other;
            }
        }
        Ok(outcome)
    }

    /// Operands with operators of this level of precedence between them.
    fn operations(&mut self, level: usize) -> Result<Outcome> {
        let Some(operators) = [&["+", "-"][..], &["*", "/", "%"]].get(level).copied() else { return self.operand() };
        let mut outcome = self.operations(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.take(operator)) {
            outcome = apply(outcome, operator, self.operations(level + 1)?)?;
        }
        Ok(outcome)
    }

    /// Every recursion passes through here.
    fn operand(&mut self) -> Result<Outcome> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("the expression nests deeper than the limit of {MAX_DEPTH}"));
        }
        let outcome = if self.take("-") {
            apply(Outcome::Whole(0), "-", self.operand()?)?
        } else {
            let primary = self.primary()?;
            let base = self.members(primary)?;
            if self.take("^") { apply(base, "^", self.operand()?)? } else { base }
        };
        self.depth -= 1;
        Ok(outcome)
    }

    fn primary(&mut self) -> Result<Outcome> {
        if self.take("(") {
            let inner = self.expression()?;
            return self.expect(")").map(|()| inner);
        }
        if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.take(quote)) {
            return self.quoted(quote);
        }
        if self.rest.starts_with(|c: char| c.is_ascii_digit()) {
            let digits = self.word(".");
            return number(digits).ok_or_else(|| format!("{digits} is not a number of at most 64 bits"));
        }
        let start = self.rest;
        match self.word("") {
            "null" => Ok(Outcome::Null),
            switch @ ("true" | "false") => Ok(Outcome::Text(switch.into())),
            "systemEnvironment" | "systemProperties" | "environment" => Ok(Outcome::Environment),
            "T" if self.take("(") => {
                let class = self.word(".");
                self.expect(")").map(|()| Outcome::Name(class.into()))
            }
            _ => Err(unsupported(start)),
        }
    }

    fn quoted(&mut self, quote: &str) -> Result<Outcome> {
        let mut text = String::new();
        loop {
            let (part, rest) = self.rest.split_once(quote).ok_or("a quote in the expression is never closed")?;
            text += part;
            self.rest = rest.strip_prefix(quote).unwrap_or(rest);
            if self.rest.len() == rest.len() {
                return Ok(Outcome::Text(text));
            }
            text += quote;
        }
    }

    /// `.field`, `.method(argument)` and `[key]`.
    fn members(&mut self, mut outcome: Outcome) -> Result<Outcome> {
        loop {
            let start = self.rest;
            let (member, end) = if self.take("[") {
                ("get", Some("]"))
            } else if self.take(".") {
                (self.word(""), self.take("(").then_some(")"))
            } else {
                return Ok(outcome);
            };
            let argument = end.map(|end| self.expression().and_then(|inner| self.expect(end).map(|()| inner)));
            outcome = self.member(outcome, member, argument.transpose()?)?.ok_or_else(|| unsupported(start))?;
        }
    }

    fn member(&self, of: Outcome, member: &str, argument: Option<Outcome>) -> Result<Option<Outcome>> {
        use Outcome::{Environment, Name, Text, Texts, Unset, Whole};

        let variable = |name: String| (self.variable)(&name).map_or(Unset(name), Text);
        Ok(Some(match (of, member, argument) {
            (unset @ Unset(_), ..) => unset,
            (Environment, "get" | "getProperty", Some(Text(name))) => variable(name),
            (Environment, name, None) => variable(name.into()),
            (Name(class), "getenv" | "getProperty", Some(Text(name))) if class.ends_with("System") => variable(name),
            (Name(class), field, None) => Outcome::constant(class + "." + field),
            (Name(unit), "toMillis", Some(count @ Whole(_))) => {
                let unit = unit.strip_prefix("java.util.concurrent.TimeUnit.");
                let Some((_, millis)) = TIME_UNITS.iter().find(|(name, _)| Some(*name) == unit) else {
                    return Ok(None);
                };
                apply(count, "*", Whole(*millis))?
            }
            // The argument is a regular expression, and these stand for themselves in one.
            (Text(text), "split", Some(Text(separator))) if [",", ";", " ", ", "].contains(&separator.as_str()) => {
                Texts(text.split(&separator).map(String::from).collect())
            }
            _ => return Ok(None),
        }))
    }

    fn word(&mut self, also: &str) -> &'a str {
        let rest = self.rest.trim_start();
        let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_$".contains(c) && !also.contains(c));
        let word;
        (word, self.rest) = rest.split_at(end.unwrap_or(rest.len()));
        word
    }

    fn take(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        match self.take(token) {
            true => Ok(()),
            false if self.rest.is_empty() => Err(format!("the expression lacks a closing {token}")),
            false => Err(unsupported(self.rest)),
        }
    }
}

fn unsupported(rest: &str) -> String {
    let shown: String = rest.trim_start().chars().take(30).collect();
    format!("the expression is not understood from {shown:?} on; write the value out, or use a ${{VARIABLE}}")
}

fn number(text: &str) -> Option<Outcome> {
    let whole = text.strip_suffix(['L', 'l']).unwrap_or(text);
    match whole.strip_prefix("0x").or_else(|| whole.strip_prefix("0X")) {
        Some(hex) => i64::from_str_radix(hex, 16).ok().map(Outcome::Whole),
        None if whole.bytes().all(|byte| byte.is_ascii_digit()) => whole.parse().ok().map(Outcome::Whole),
        None => text.strip_suffix(['D', 'd', 'F', 'f']).unwrap_or(text).parse().ok().map(Outcome::Real),
    }
}

fn apply(left: Outcome, operator: &str, right: Outcome) -> Result<Outcome> {
    use Outcome::{Real, Text, Whole};

    let outcome = match (left, right) {
        (Whole(left), Whole(right)) => match operator {
            "+" => left.checked_add(right),
            "-" => left.checked_sub(right),
            "*" => left.checked_mul(right),
            "/" => left.checked_div(right),
            "%" => left.checked_rem(right),
            _ => right.try_into().ok().and_then(|power| left.checked_pow(power)),
        }
        .map(Whole),
        (Whole(left), right @ Real(_)) => return apply(Real(left as f64), operator, right),
        (left @ Real(_), Whole(right)) => return apply(left, operator, Real(right as f64)),
        (Real(left), Real(right)) => Some(match operator {
            "+" => left + right,
            "-" => left - right,
            "*" => left * right,
            "/" => left / right,
            "%" => left % right,
            _ => left.powf(right),
        })
        .filter(|real| real.is_finite())
        .map(Real),
        (left, right) if operator == "+" => return join(left.into_text()?, right).map(Text),
        (left, right) => {
            left.into_text().and(right.into_text())?;
            return Err(format!("{operator} needs two numbers"));
        }
    };
    outcome.ok_or_else(|| "the expression divides by zero, or does not fit in 64 bits".into())
}
