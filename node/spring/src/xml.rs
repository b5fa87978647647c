//! XML text to a tree of elements. No entity but XML's own five is known, and no DTD or schema is ever read.

use std::path::Path;

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion, escape};

use crate::limits::{MAX_ATTRIBUTES, MAX_DEPTH};
use crate::note::{Place, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Namespace {
    /// Spring's own, or none.
    Beans,
    Util,
    Context,
    /// `p:`
    Properties,
    /// `c:`
    Arguments,
    Other,
}

pub struct Element {
    pub place: Place,
    pub namespace: Namespace,
    pub name: String,
    pub attributes: Vec<Attribute>,
    pub children: Vec<Element>,
    /// All that stands directly in it.
    pub text: String,
}

pub struct Attribute {
    pub place: Place,
    pub namespace: Namespace,
    pub name: String,
    pub value: String,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let mut own = self.attributes.iter().filter(|attribute| attribute.namespace == Namespace::Beans);
        own.find(|attribute| attribute.name == name).map(|attribute| attribute.value.as_str())
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        self.attribute(name).ok_or_else(|| self.place.note(format!("<{}> needs the attribute {name}", self.name)))
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.attribute(name).is_some_and(|value| value.trim() == "true")
    }

    /// The children that mean something.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(|child| !["description", "meta", "qualifier"].contains(&child.name.as_str()))
    }
}

/// The root element.
pub fn parse(file: &Path, text: &str) -> Result<Element> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let mut parser =
        Parser { reader: NsReader::from_str(&text), text: &text, place: Place::new(file, 1), declared: Vec::new() };
    parser.reader.config_mut().expand_empty_elements = true;
    parser.document().map_err(|mut note| {
        // These come with text that was copied from a web page or a word processor, and are hard to see.
        let line = text.lines().nth(note.place.line - 1).unwrap_or_default();
        if line.contains(['\u{a0}', '\u{201c}', '\u{201d}']) {
            note.message +=
                " (the line has a no-break space or a curly quote, which XML does not take for a plain one)";
        }
        note
    })
}

struct Parser<'a> {
    reader: NsReader<&'a [u8]>,
    text: &'a str,
    /// Only ever moves on, so that counting lines is linear.
    place: Place,
    /// For each open element, how many namespaces it and its ancestors declare. Each name is looked for among them.
    declared: Vec<usize>,
}

impl Parser<'_> {
    fn document(&mut self) -> Result<Element> {
        let mut open: Vec<Element> = Vec::new();
        let mut root = None;
        loop {
            let place = self.advance(self.reader.buffer_position() as usize);
            let malformed = |error: &dyn ToString| place.note(format!("malformed XML: {}", error.to_string()));
            let text = match self.reader.read_event().map_err(|error| malformed(&error))? {
                Event::Start(_) if root.is_some() => return Err(malformed(&"there is a second root element")),
                Event::Start(_) if open.len() == MAX_DEPTH => {
                    return Err(place.note(format!("elements are nested deeper than the limit of {MAX_DEPTH}")));
                }
                Event::Start(start) => {
                    open.push(self.element(&start, place)?);
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop();
                    self.declared.pop();
                    match open.last_mut() {
                        Some(parent) => parent.children.extend(closed),
                        None => root = closed,
                    }
                    continue;
                }
                Event::Text(text) => lossy(&text),
                Event::CData(text) => lossy(&text),
                Event::GeneralRef(name) => {
                    let reference = format!("&{};", lossy(&name));
                    escape::unescape(&reference).map_err(|error| malformed(&error))?.into_owned()
                }
                Event::DocType(declaration) if declaration.contains(&b'[') => {
                    return Err(
                        place.note("a DOCTYPE that declares entities is not read; use <import> for other files")
                    );
                }
                Event::Eof => {
                    return match open.last() {
                        Some(last) => Err(last.place.note(format!("malformed XML: <{}> is never closed", last.name))),
                        None => root.ok_or_else(|| malformed(&"there is no element")),
                    };
                }
                _ => continue,
            };
            match open.last_mut() {
                Some(parent) => parent.text += &text,
                // Old Windows tools end a file with Ctrl-Z.
                None if text.chars().all(|c| c.is_whitespace() || c == '\u{1a}') => {}
                None => return Err(malformed(&"there is text outside the root element")),
            }
        }
    }

    fn element(&mut self, start: &BytesStart, place: Place) -> Result<Element> {
        let keys = start.attributes().with_checks(false).map_while(|found| Some(found.ok()?.key)).collect::<Vec<_>>();
        let inherited = self.declared.last().unwrap_or(&0);
        let declared = inherited + keys.iter().filter(|key| key.as_namespace_binding().is_some()).count();
        self.declared.push(declared);
        if keys.len().max(declared) > MAX_ATTRIBUTES {
            return Err(place.note(format!("more attributes or namespaces than the limit of {MAX_ATTRIBUTES}")));
        }
        let mut attributes = Vec::new();
        for attribute in start.attributes() {
            let attribute = attribute.map_err(|error| self.place.note(format!("malformed XML: {error}")))?;
            let place = self.advance(attribute.key.as_ref().as_ptr().addr().saturating_sub(self.text.as_ptr().addr()));
            if attribute.key.as_namespace_binding().is_none() {
                let value = attribute.normalized_value(XmlVersion::Implicit1_0);
                let value = value.map_err(|error| place.note(format!("malformed XML: {error}")))?.into_owned();
                let (found, name) = self.reader.resolver().resolve_attribute(attribute.key);
                let namespace = namespace(found, &place)?;
                attributes.push(Attribute { place, namespace, name: checked(name.as_ref(), &self.place)?, value });
            }
        }
        let (found, name) = self.reader.resolver().resolve_element(start.name());
        let (namespace, name) = (namespace(found, &place)?, checked(name.as_ref(), &place)?);
        Ok(Element { place, namespace, name, attributes, children: Vec::new(), text: String::new() })
    }

    fn advance(&mut self, offset: usize) -> Place {
        if let Some(passed) = self.text.as_bytes().get(self.place.offset..offset) {
            self.place.line += passed.iter().filter(|byte| **byte == b'\n').count();
            self.place.offset = offset;
        }
        self.place.clone()
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The reader takes anything up to a space for a name.
fn checked(name: &[u8], place: &Place) -> Result<String> {
    let name = lossy(name);
    if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) {
        return Err(place.note(format!("malformed XML: {name:?} is not a name")));
    }
    Ok(name)
}

fn namespace(found: ResolveResult, place: &Place) -> Result<Namespace> {
    let uri = match found {
        ResolveResult::Unbound => return Ok(Namespace::Beans),
        ResolveResult::Bound(uri) => uri.0,
        ResolveResult::Unknown(prefix) => {
            return Err(place.note(format!("malformed XML: no xmlns:{} declares the prefix", lossy(&prefix))));
        }
    };
    let schemas = [&b"http://www.springframework.org/schema/"[..], b"https://www.springframework.org/schema/"];
    Ok(match schemas.iter().find_map(|schema| uri.strip_prefix(*schema)) {
        Some(b"beans") => Namespace::Beans,
        Some(b"util") => Namespace::Util,
        Some(b"context") => Namespace::Context,
        Some(b"p") => Namespace::Properties,
        Some(b"c") => Namespace::Arguments,
        _ => Namespace::Other,
    })
}
