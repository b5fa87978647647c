//! Spring's many ways to write a value or a bean, brought to one form. Nothing is looked up or evaluated yet.

use std::collections::BTreeSet;

use crate::note::{Place, Result};
use crate::xml::{Element, Namespace};

/// Those of `<bean>`. The last seven change nothing that a configuration holds.
const BEAN_ATTRIBUTES: &str = "id name class parent abstract factory-method factory-bean autowire init-method \
                               destroy-method singleton scope lazy-init depends-on primary autowire-candidate";

pub struct Definition {
    pub place: Place,
    pub kind: Kind,
}

pub enum Kind {
    Null,
    /// With its placeholders and expressions.
    Text(String),
    Reference(String),
    /// A static field, by its full name.
    Constant(String),
    /// `merges` adds it to what a parent bean has.
    List {
        items: Vec<Definition>,
        merges: bool,
    },
    Map {
        entries: Vec<(Definition, Definition)>,
        merges: bool,
    },
    Bean(Box<BeanDefinition>),
    /// An element that only Spring can make a value of. That is no mistake until the value is needed.
    Foreign(String),
}

#[derive(Default)]
pub struct BeanDefinition {
    pub class: Option<String>,
    pub parent: Option<String>,
    pub factory_method: Option<String>,
    /// An attribute by which Java code has a say in the bean.
    pub needs_java: Option<&'static str>,
    pub is_abstract: bool,
    pub properties: Vec<Property>,
    pub arguments: Vec<Argument>,
}

pub struct Property {
    pub place: Place,
    pub name: String,
    pub value: Definition,
}

pub struct Argument {
    pub index: Option<usize>,
    pub name: Option<String>,
    pub value: Definition,
}

impl Definition {
    pub fn of(element: &Element) -> Result<Self> {
        let merges = element.is_set("merge");
        let kind = match (element.namespace, element.name.as_str()) {
            (Namespace::Beans, "null") => Kind::Null,
            (Namespace::Beans, "value") if element.children.is_empty() => Kind::Text(element.text.clone()),
            (Namespace::Beans, "idref") => Kind::Text(element.required("bean")?.into()),
            (Namespace::Beans, "ref") => {
                Kind::Reference(element.attribute("local").map_or_else(|| element.required("bean"), Ok)?.into())
            }
            (Namespace::Beans, "bean") => Kind::Bean(Box::new(bean(element)?)),
            (Namespace::Beans | Namespace::Util, "list" | "set" | "array") => {
                Kind::List { items: parts(element)?.map(Self::of).collect::<Result<_>>()?, merges }
            }
            (Namespace::Util, "properties") if element.attribute("location").is_some() => {
                Kind::Foreign("properties".into())
            }
            (Namespace::Beans | Namespace::Util, "map" | "props" | "properties") => {
                Kind::Map { entries: parts(element)?.map(entry).collect::<Result<_>>()?, merges }
            }
            (Namespace::Util, "constant") => Kind::Constant(element.required("static-field")?.trim().into()),
            (Namespace::Beans, _) => return Err(misplaced(element)),
            (_, name) => Kind::Foreign(name.into()),
        };
        Ok(Self { place: element.place.clone(), kind })
    }

    pub fn merges(&self) -> bool {
        matches!(self.kind, Kind::List { merges: true, .. } | Kind::Map { merges: true, .. })
    }

    /// Calls `found` with the name of every bean that it refers to or inherits from.
    pub fn each_name<'a>(&'a self, found: &mut impl FnMut(&'a str)) {
        match &self.kind {
            Kind::Reference(name) => found(name),
            Kind::List { items, .. } => items.iter().for_each(|item| item.each_name(found)),
            Kind::Map { entries, .. } => {
                entries.iter().flat_map(|(key, value)| [key, value]).for_each(|part| part.each_name(found));
            }
            Kind::Bean(bean) => {
                bean.parent.iter().for_each(|parent| found(parent));
                bean.properties.iter().for_each(|property| property.value.each_name(found));
                bean.arguments.iter().for_each(|argument| argument.value.each_name(found));
            }
            Kind::Null | Kind::Text(_) | Kind::Constant(_) | Kind::Foreign(_) => {}
        }
    }
}

fn misplaced(element: &Element) -> crate::Note {
    element.place.note(format!("<{}> is misspelt, or does not belong here", element.name))
}

/// The children of an element that may hold no text.
pub fn parts(element: &Element) -> Result<impl Iterator<Item = &Element>> {
    if !element.text.trim().is_empty() {
        return Err(element.place.note(format!("<{}> holds text; a value goes in <value>", element.name)));
    }
    Ok(element.parts())
}

/// The value of an element that has it in one of two attributes, or as its only child.
fn held<'a>(
    element: &Element,
    [text, reference]: [&str; 2],
    children: impl Iterator<Item = &'a Element>,
) -> Result<Definition> {
    let kinds = [
        element.attribute(text).map(|text| Kind::Text(text.into())),
        element.attribute(reference).map(|name| Kind::Reference(name.into())),
    ];
    let attributes = kinds.into_iter().flatten().map(|kind| Ok(Definition { place: element.place.clone(), kind }));
    let mut values = attributes.chain(children.map(Definition::of));
    match (values.next(), values.next()) {
        (Some(value), None) => value,
        _ => Err(element.place.note(format!(
            "<{}> needs exactly one of: the attribute {text}, the attribute {reference}, an element inside",
            element.name
        ))),
    }
}

fn entry(element: &Element) -> Result<(Definition, Definition)> {
    let text = |text: &str| Definition { place: element.place.clone(), kind: Kind::Text(text.into()) };
    match element.name.as_str() {
        "prop" => Ok((text(element.required("key")?), text(&element.text))),
        "entry" => {
            let (keys, values): (Vec<_>, Vec<_>) = parts(element)?.partition(|part| part.name == "key");
            let key = held(element, ["key", "key-ref"], keys.into_iter().flat_map(Element::parts))?;
            Ok((key, held(element, ["value", "value-ref"], values.into_iter())?))
        }
        _ => Err(misplaced(element)),
    }
}

fn bean(element: &Element) -> Result<BeanDefinition> {
    let given = |name: &str| element.attribute(name).map(str::trim).filter(|value| !value.is_empty());
    let runs_code = |name: &&str| given(name).is_some_and(|value| !["no", "default"].contains(&value));
    let mut bean = BeanDefinition {
        class: given("class").map(String::from),
        parent: given("parent").map(String::from),
        factory_method: given("factory-method").map(String::from),
        needs_java: ["factory-bean", "autowire", "init-method"].into_iter().find(runs_code),
        is_abstract: element.is_set("abstract"),
        ..BeanDefinition::default()
    };
    for attribute in &element.attributes {
        let (name, kind) = match attribute.name.strip_suffix("-ref") {
            Some(name) => (name, Kind::Reference(attribute.value.clone())),
            None => (attribute.name.as_str(), Kind::Text(attribute.value.clone())),
        };
        // `p:cache-mode` is `p:cacheMode`, and names are compared without regard to case.
        let (name, place) = (name.replace('-', ""), attribute.place.clone());
        let value = Definition { place: place.clone(), kind };
        match attribute.namespace {
            Namespace::Properties => bean.properties.push(Property { place, name, value }),
            Namespace::Arguments => {
                let index = name.strip_prefix('_').and_then(|index| index.parse().ok());
                bean.arguments.push(Argument { index, name: index.is_none().then_some(name), value });
            }
            Namespace::Beans if !BEAN_ATTRIBUTES.split(' ').any(|known| known == attribute.name) => {
                return Err(place.note(format!("<bean> has no attribute {}", attribute.name)));
            }
            _ => {}
        }
    }
    for part in parts(element)? {
        let value = || held(part, ["value", "ref"], parts(part)?);
        match (part.namespace, part.name.as_str()) {
            (Namespace::Beans, "property") => {
                let name = part.required("name")?.trim().into();
                bean.properties.push(Property { place: part.place.clone(), name, value: value()? });
            }
            (Namespace::Beans, "constructor-arg") => {
                let index = part.attribute("index").map(|index| index.trim().parse()).transpose();
                let index = index.map_err(|_| part.place.note("the index of an argument is a whole number from 0"))?;
                bean.arguments.push(Argument {
                    index,
                    name: part.attribute("name").map(String::from),
                    value: value()?,
                });
            }
            (Namespace::Beans, "lookup-method" | "replaced-method") => bean.needs_java = Some("a replaced method"),
            (Namespace::Beans, _) => return Err(misplaced(part)),
            _ => bean.needs_java = Some("an element of another namespace"),
        }
    }
    let mut names = BTreeSet::new();
    match bean.properties.iter().find(|property| !names.insert(property.name.to_ascii_lowercase())) {
        Some(second) => Err(second.place.note(format!("the bean has the property {} twice", second.name))),
        None => Ok(bean),
    }
}
