//! A bean with all that it inherits, from which properties are taken until only those without an equivalent are left.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::definition::{Argument, BeanDefinition, Definition, Kind};
use crate::limits::MAX_DEPTH;
use crate::nearest;
use crate::note::{Place, Result};
use crate::value::Value;

/// What becomes of properties that have no equivalent: their names with spaces between them, and the reason.
#[derive(Clone, Copy)]
pub enum Rule {
    Ignore(&'static str, &'static str),
    /// Unless it is null or empty.
    Refuse(&'static str, &'static str),
    /// A switch that is refused in this position. In the other it asks for what happens anyway.
    RefuseIf(bool, &'static str, &'static str),
}

impl Rule {
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let (Self::Ignore(names, _) | Self::Refuse(names, _) | Self::RefuseIf(_, names, _)) = self;
        names.split(' ')
    }
}

pub struct Bean<'a> {
    pub context: &'a Context<'a>,
    pub place: &'a Place,
    pub class: &'a str,
    pub factory_method: Option<&'a str>,
    needs_java: Option<&'static str>,
    /// By name in lower case.
    properties: BTreeMap<String, Value<'a>>,
    arguments: Vec<&'a Argument>,
    /// The names that were asked for, among which a misspelt one may find its right one.
    asked: Vec<&'static str>,
}

impl<'a> Bean<'a> {
    pub fn new(context: &'a Context<'a>, written: &'a BeanDefinition, place: &'a Place) -> Result<Self> {
        let mut lineage = vec![written];
        while let Some(parent) = &lineage[lineage.len() - 1].parent {
            let Kind::Bean(found) = &context.lookup(parent, place)?.kind else {
                return Err(place.note(format!("the parent {parent:?} is not a <bean>")));
            };
            if lineage.len() > MAX_DEPTH {
                return Err(place.note(format!("parents form a cycle, or a chain of more than {MAX_DEPTH}")));
            }
            lineage.push(found);
        }
        let mut bean = Self {
            context,
            place,
            class: lineage.iter().find_map(|bean| bean.class.as_deref()).unwrap_or("a bean without a class"),
            factory_method: lineage.iter().find_map(|bean| bean.factory_method.as_deref()),
            needs_java: lineage.iter().find_map(|bean| bean.needs_java),
            properties: BTreeMap::new(),
            arguments: Vec::new(),
            asked: Vec::new(),
        };
        context.spend(bean.class.len(), place)?;
        for written in lineage.into_iter().rev() {
            for property in &written.properties {
                context.spend(property.name.len(), place)?;
                let key = property.name.to_ascii_lowercase();
                let inherited = bean.properties.remove(&key).filter(|_| property.value.merges());
                let mut definitions = inherited.map(|value| value.definitions).unwrap_or_default();
                definitions.push(&property.value);
                bean.properties
                    .insert(key, Value { context, name: &property.name, place: &property.place, definitions });
            }
            for argument in &written.arguments {
                context.spend(0, place)?;
                bean.arguments.push(argument);
            }
        }
        Ok(bean)
    }

    pub fn top_level(context: &'a Context<'a>, definition: &'a Definition) -> Result<Option<Self>> {
        let Kind::Bean(written) = &definition.kind else { return Ok(None) };
        Self::new(context, written, &definition.place).map(Some)
    }

    /// Whether it is made by a constructor of Ignite's class of this name, which follows `org.apache.ignite.`.
    pub fn is(&self, class: &str) -> bool {
        self.class.strip_prefix("org.apache.ignite.") == Some(class)
    }

    pub fn short_class(&self) -> &'a str {
        self.class.rsplit('.').next().unwrap_or_default()
    }

    pub fn only_argument(&self) -> Option<&'a Definition> {
        if let [only] = self.arguments[..] { Some(&only.value) } else { None }
    }

    /// Takes the arguments, in the order of the `parameters`. One of those may have several names, with `|` between.
    pub fn arguments(&mut self, parameters: &[&str]) -> Result<Vec<Value<'a>>> {
        let name = self.short_class();
        let mut slots = vec![None; parameters.len()];
        let mut arguments = std::mem::take(&mut self.arguments);
        arguments.sort_by_key(|argument| argument.index.is_none() && argument.name.is_none());
        for Argument { index, name: given, value } in arguments {
            let is_named = |names: &&str, given: &str| names.split('|').any(|name| name.eq_ignore_ascii_case(given));
            let position = match (index, given) {
                (Some(index), _) => Some(*index),
                (None, Some(given)) => parameters.iter().position(|names| is_named(names, given)),
                (None, None) => slots.iter().position(Option::is_none),
            };
            let Some(slot) = position.and_then(|position| slots.get_mut(position)) else {
                let parameters = parameters.join(", ");
                return Err(value.place.note(format!("{name}({parameters}) has no place for this argument")));
            };
            *slot = Some(Value { context: self.context, name, place: &value.place, definitions: vec![value] });
        }
        Ok(slots.into_iter().flatten().collect())
    }

    /// The property, even if it is null.
    pub fn take_any(&mut self, name: &'static str) -> Option<Value<'a>> {
        self.asked.push(name);
        self.properties.remove(&name.to_ascii_lowercase()).map(|value| Value { name, ..value })
    }

    pub fn take(&mut self, name: &'static str) -> Option<Value<'a>> {
        self.take_any(name).filter(|value| !value.is_null())
    }

    pub fn read<T>(&mut self, name: &'static str, read: impl FnOnce(&Value<'a>) -> Result<T>) -> Result<Option<T>> {
        self.take(name).as_ref().map(read).transpose()
    }

    /// A list of beans of one of Ignite's classes.
    pub fn each<T>(
        &mut self,
        name: &'static str,
        class: &str,
        mut read: impl FnMut(Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = self.read(name, Value::items)?.unwrap_or_default();
        items.iter().map(|item| read(item.bean(class)?)).collect()
    }

    /// Judges all that has not been taken. A property that Ignite does not know stops it too, and may be a misspelling
    /// of one that matters.
    pub fn finish(mut self, rules: &[Rule]) -> Result<()> {
        if let Some(what) = self.needs_java.or(self.factory_method.map(|_| "factory-method")) {
            self.context.refuse(self.place, format!("{what} is refused: Java code would have a say in this bean"));
        }
        self.arguments(&[])?;
        for rule in rules {
            for value in rule.names().filter_map(|name| self.take_any(name)) {
                match *rule {
                    Rule::Ignore(_, reason) => value.ignore(reason),
                    Rule::Refuse(_, reason) if !value.is_nothing() => value.refuse(reason),
                    Rule::RefuseIf(position, _, reason) if !value.is_null() && value.switch()? == position => {
                        value.refuse(reason);
                    }
                    Rule::Refuse(..) | Rule::RefuseIf(..) => {}
                }
            }
        }
        let Some(Value { name, place, .. }) = self.properties.values().min_by_key(|value| value.place) else {
            return Ok(());
        };
        let hint = nearest(name, &self.asked).map(|known| format!("; did you mean {known:?}?")).unwrap_or_default();
        Err(place.note(format!("{} has no property {name:?}{hint}", self.short_class())))
    }
}
