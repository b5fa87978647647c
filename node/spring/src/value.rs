//! The value of a property, evaluated only when it is asked for.
//!
//! So a setting that has no effect may hold what only Spring could evaluate, or a password's placeholder that is not
//! set. It also bounds the depth: beans are entered only as far as Ignite's classes nest, whatever refers to what.

use crate::bean::Bean;
use crate::context::Context;
use crate::definition::{Definition, Kind};
use crate::expression::{self, Outcome};
use crate::limits::MAX_DEPTH;
use crate::note::{Note, Place, Placed, Result};

/// Classes whose beans are no more than their one argument.
const WRAPPERS: &str = "java.lang.String java.lang.Boolean java.lang.Integer java.lang.Long java.util.UUID \
                        java.util.ArrayList java.util.LinkedList java.util.HashSet java.util.LinkedHashSet \
                        java.util.HashMap java.util.LinkedHashMap java.util.Arrays";

#[derive(Clone)]
pub struct Value<'a> {
    pub context: &'a Context<'a>,
    /// Of the property that it is, or is a part of.
    pub name: &'a str,
    pub place: &'a Place,
    /// Several for a collection that merges with its parents', which come first.
    pub definitions: Vec<&'a Definition>,
}

/// What a definition comes to, with its references followed.
enum Form<'a> {
    Scalar(Outcome),
    List(&'a [Definition]),
    Map(&'a [(Definition, Definition)]),
    Bean(Bean<'a>),
}

impl<'a> Value<'a> {
    pub fn error(&self, problem: impl AsRef<str>) -> Note {
        self.place.note(format!("{}: {}", self.name, problem.as_ref()))
    }

    pub fn ignore(&self, reason: &str) {
        self.context.warn(self.place, format!("{} has no effect: {reason}", self.name));
    }

    /// For a setting that has some of its effect.
    pub fn warn(&self, difference: &str) {
        self.context.warn(self.place, format!("{}: {difference}", self.name));
    }

    pub fn refuse(&self, reason: &str) {
        self.context.refuse(self.place, format!("{} is refused: {reason}", self.name));
    }

    pub fn placed<T>(&self, value: T) -> Placed<T> {
        self.place.holds(value)
    }

    fn part(&self, definition: &'a Definition) -> Result<Self> {
        self.context.spend(0, self.place)?;
        Ok(Self { context: self.context, name: self.name, place: &definition.place, definitions: vec![definition] })
    }

    fn form(&self) -> Result<Form<'a>> {
        self.form_of(self.definitions[self.definitions.len() - 1])
    }

    fn form_of(&self, mut definition: &'a Definition) -> Result<Form<'a>> {
        let context = self.context;
        for _ in 0..MAX_DEPTH {
            let place = &definition.place;
            definition = match &definition.kind {
                Kind::Null => return Ok(Form::Scalar(Outcome::Null)),
                Kind::Text(text) => {
                    let text = context.expand(text, place)?;
                    let variable =
                        |name: &str| context.variable(name).filter(|it| context.spend(it.len(), place).is_ok());
                    let outcome = expression::evaluate(text.trim(), &variable);
                    context.spend(0, place)?;
                    return outcome
                        .map(Form::Scalar)
                        .map_err(|problem| place.note(format!("{}: {problem}", self.name)));
                }
                Kind::Constant(name) => {
                    context.spend(name.len(), place)?;
                    return Ok(Form::Scalar(Outcome::constant(name.clone())));
                }
                Kind::List { items, .. } => return Ok(Form::List(items)),
                Kind::Map { entries, .. } => return Ok(Form::Map(entries)),
                Kind::Foreign(name) => return Err(self.error(format!("<{name}> is not read; write the value out"))),
                Kind::Reference(name) => match context.lookup(name, place)? {
                    Definition { kind: Kind::Bean(bean), .. } if bean.is_abstract => {
                        return Err(self.error(format!("the bean {name:?} is abstract, so it can only be a parent")));
                    }
                    target => target,
                },
                Kind::Bean(written) => {
                    let bean = Bean::new(context, written, place)?;
                    let is_wrapper = WRAPPERS.split(' ').any(|class| class == bean.class)
                        || bean.class.starts_with("org.apache.ignite.") && bean.factory_method == Some("valueOf");
                    let only_converts = matches!(bean.factory_method, None | Some("valueOf" | "fromString" | "asList"));
                    match bean.only_argument() {
                        Some(argument) if is_wrapper && only_converts => argument,
                        _ => return Ok(Form::Bean(bean)),
                    }
                }
            };
        }
        Err(self.error(format!("references form a cycle, or a chain of more than {MAX_DEPTH}")))
    }

    fn scalar(&self) -> Result<Outcome> {
        match self.form()? {
            Form::Scalar(outcome) => Ok(outcome),
            Form::Bean(bean) => Err(self.error(format!("expected a value, and only Java can make a {}", bean.class))),
            Form::List(_) | Form::Map(_) => Err(self.error("expected a single value")),
        }
    }

    /// Whether it is null or an empty collection. What cannot be evaluated is taken to be something.
    pub fn is_nothing(&self) -> bool {
        let is_nothing = |form| matches!(form, Ok(Form::Scalar(Outcome::Null) | Form::List([]) | Form::Map([])));
        self.definitions.iter().all(|definition| is_nothing(self.form_of(definition)))
    }

    pub fn is_null(&self) -> bool {
        matches!(self.form(), Ok(Form::Scalar(Outcome::Null)))
    }

    pub fn unexpanded(&self) -> Result<&'a str> {
        match &self.definitions[0].kind {
            Kind::Text(text) => self.context.spend(text.len(), self.place).map(|()| text.trim()),
            _ => Err(self.error("expected text")),
        }
    }

    pub fn text(&self) -> Result<String> {
        self.scalar()?.into_text().map_err(|problem| self.error(problem))
    }

    /// Text that names something, and so is not empty.
    pub fn name(&self) -> Result<String> {
        checked_name(&self.text()?).map_err(|problem| self.error(problem))
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let Form::Scalar(Outcome::Texts(texts)) = self.form()? else {
            return self.items()?.iter().map(Self::name).collect();
        };
        texts.iter().map(|text| checked_name(text).map_err(|problem| self.error(problem))).collect()
    }

    pub fn switch(&self) -> Result<bool> {
        switch(&self.text()?).map_err(|problem| self.error(problem))
    }

    pub fn number<T: TryFrom<i64>>(&self) -> Result<T> {
        let text = match self.scalar()? {
            // As Spring converts it, which makes `#{1.5 * 1024 * 1024}` a size.
            Outcome::Real(real) => format!("{:.0}", real.trunc()),
            other => other.into_text().map_err(|problem| self.error(problem))?,
        };
        number(&text).map_err(|problem| self.error(problem))
    }

    /// Text, or the last word of the name of a constant of Java's or Ignite's, which is all there is to an enum.
    pub fn word(&self) -> Result<String> {
        let is_known = |name: &str| ["org.apache.ignite.", "java.", "javax."].iter().any(|own| name.starts_with(own));
        match self.scalar()? {
            Outcome::Name(name) | Outcome::Text(name) if is_known(&name) => {
                Ok(name.rsplit('.').next().unwrap_or_default().into())
            }
            other => other.into_text().map_err(|problem| self.error(problem)),
        }
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        choose(&self.word()?, choices).map_err(|problem| self.error(problem))
    }

    /// Those of a list. Anything else is a list of one, as Spring has it.
    pub fn items(&self) -> Result<Vec<Self>> {
        let mut items = Vec::new();
        for definition in &self.definitions {
            let parts = match self.form_of(definition)? {
                Form::List(parts) => parts,
                _ => std::slice::from_ref(*definition),
            };
            for part in parts {
                items.push(self.part(part)?);
            }
        }
        Ok(items)
    }

    pub fn is_map(&self) -> bool {
        matches!(self.form(), Ok(Form::Map(_)))
    }

    pub fn entries(&self) -> Result<Vec<(Self, Self)>> {
        let mut entries = Vec::new();
        for definition in &self.definitions {
            let Form::Map(parts) = self.form_of(definition)? else { return Err(self.error("expected a <map>")) };
            for (key, value) in parts {
                entries.push((self.part(key)?, self.part(value)?));
            }
        }
        Ok(entries)
    }

    /// A map's values by name, as a Java map has them: a repeated key keeps its first position and its last value.
    pub fn by_name<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<(String, T)>> {
        let (mut pairs, mut positions) = (Vec::new(), std::collections::BTreeMap::new());
        for (key, value) in self.entries()? {
            let pair = (key.name()?, read(&value)?);
            match *positions.entry(pair.0.clone()).or_insert(pairs.len()) {
                position if position < pairs.len() => pairs[position] = pair,
                _ => pairs.push(pair),
            }
        }
        Ok(pairs)
    }

    /// The bean, if it is one.
    pub fn as_bean(&self) -> Result<Option<Bean<'a>>> {
        Ok(if let Form::Bean(bean) = self.form()? { Some(bean) } else { None })
    }

    pub fn any_bean(&self) -> Result<Bean<'a>> {
        self.as_bean()?.ok_or_else(|| self.error("expected a <bean>, or a reference to one"))
    }

    /// A bean of Ignite's class of this name, which follows `org.apache.ignite.`.
    pub fn bean(&self, class: &str) -> Result<Bean<'a>> {
        let bean = self.any_bean()?;
        if !bean.is(class) {
            return Err(bean.place.note(format!(
                "{}: expected a bean of org.apache.ignite.{class}; {} is another class, and no Java code runs here",
                self.name, bean.class
            )));
        }
        Ok(bean)
    }
}

pub fn checked_name(text: &str) -> std::result::Result<String, String> {
    let (name, limit) = (text.trim(), firesteel_metadata::MAX_NAME_BYTES);
    if name.is_empty() || name.len() > limit || name.contains(char::is_control) {
        return Err(format!("a name needs 1 to {limit} bytes, and no control character"));
    }
    if name.contains("${") {
        return Err(format!("{name:?} still holds a placeholder"));
    }
    Ok(name.into())
}

pub fn switch(text: &str) -> std::result::Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("{text:?} is not true or false")),
    }
}

pub fn number<T: TryFrom<i64>>(text: &str) -> std::result::Result<T, String> {
    let digits = text.trim();
    let hex = ["0x", "0X", "#"].iter().find_map(|prefix| digits.strip_prefix(prefix));
    let number = hex.map_or_else(|| digits.parse(), |hex| i64::from_str_radix(hex, 16));
    let number = number.map_err(|_| format!("{text:?} is not a whole number in plain digits"))?;
    T::try_from(number).map_err(|_| format!("{number} is out of range"))
}

pub fn choose<T: Copy>(word: &str, choices: &[(&str, T)]) -> std::result::Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
    found.map(|(_, value)| *value).ok_or_else(|| {
        format!("{word:?} is not one of: {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", "))
    })
}
