//! `${NAME}` and `${NAME:DEFAULT}`, and the beans and files that say what they stand for.

use std::collections::BTreeMap;

use crate::bean::{Bean, Rule};
use crate::context::Context;
use crate::limits::{MAX_DEPTH, MAX_TEXT_BYTES};
use crate::note::{Place, Result};
use crate::properties;
use crate::value::Value;

/// The older class, whose files win over the environment unless it is told otherwise.
const FILES_FIRST: &str = "org.springframework.beans.factory.config.PropertyPlaceholderConfigurer";
const ENVIRONMENT_FIRST: &str = "org.springframework.context.support.PropertySourcesPlaceholderConfigurer";

const RULES: &[Rule] = &[Rule::Ignore(
    "fileEncoding ignoreUnresolvablePlaceholders order searchSystemEnvironment trimValues",
    "placeholders have rules of their own here",
)];
/// The attributes of `<context:property-placeholder>`, of which the first four count.
const ATTRIBUTES: &str = "location ignore-resource-not-found local-override system-properties-mode file-encoding \
                          ignore-unresolvable order trim-values";

/// What the configuration itself defines. Of two configurers the first counts.
#[derive(Default)]
pub struct Properties {
    over_environment: BTreeMap<String, String>,
    under_environment: BTreeMap<String, String>,
}

impl Properties {
    pub fn gather(context: &Context) -> Result<Self> {
        let mut all = Self::default();
        for element in &context.placeholder_elements {
            let is_known = |name: &str| ATTRIBUTES.split(' ').any(|known| known == name);
            if let Some(other) = element.attributes.iter().find(|attribute| !is_known(&attribute.name)) {
                return Err(other.place.note(format!("the attribute {} is not followed", other.name)));
            }
            let locations = element.attribute("location").unwrap_or_default();
            let found = read_files(context, locations, element.is_set("ignore-resource-not-found"), &element.place)?;
            let mode = element.attribute("system-properties-mode");
            all.add(found, element.is_set("local-override") || matches!(mode, Some("FALLBACK" | "NEVER")));
        }
        for definition in context.concrete() {
            if let Some(bean) = Bean::top_level(context, definition)?.filter(is_configurer) {
                all.add_bean(context, bean)?;
            }
        }
        Ok(all)
    }

    fn add_bean<'a>(&mut self, context: &Context, mut bean: Bean<'a>) -> Result<()> {
        let may_be_absent = bean.read("ignoreResourceNotFound", Value::switch)? == Some(true);
        let overrides = bean.read("localOverride", Value::switch)? == Some(true);
        let mut yields = bean.class != FILES_FIRST;
        for name in ["systemPropertiesModeName", "systemPropertiesMode"] {
            yields |= bean.read(name, Value::text)?.is_some_and(|mode| mode.ends_with("OVERRIDE") || mode == "2");
        }
        let mut inline = BTreeMap::new();
        for (key, value) in bean.read("properties", Value::entries)?.unwrap_or_default() {
            inline.insert(key.text()?, value.unexpanded()?.to_owned());
        }
        let mut found = BTreeMap::new();
        for name in ["location", "locations"] {
            for location in bean.read(name, Value::items)?.unwrap_or_default() {
                found.extend(read_files(context, &location.text()?, may_be_absent, location.place)?);
            }
        }
        let (mut weaker, stronger) = if overrides { (found, inline) } else { (inline, found) };
        weaker.extend(stronger);
        self.add(weaker, !yields || (overrides && bean.class == ENVIRONMENT_FIRST));
        bean.finish(RULES)
    }

    fn add(&mut self, found: BTreeMap<String, String>, over_environment: bool) {
        for (name, value) in found {
            if !self.over_environment.contains_key(&name) && !self.under_environment.contains_key(&name) {
                let rank = if over_environment { &mut self.over_environment } else { &mut self.under_environment };
                rank.insert(name, value);
            }
        }
    }
}

pub fn is_configurer(bean: &Bean) -> bool {
    [FILES_FIRST, ENVIRONMENT_FIRST].contains(&bean.class)
}

fn read_files(context: &Context, list: &str, may_be_absent: bool, place: &Place) -> Result<BTreeMap<String, String>> {
    let mut found = BTreeMap::new();
    for location in list.split(',').filter(|location| !location.trim().is_empty()) {
        let file = context.locate(location, place)?;
        if may_be_absent && !context.surroundings.exists(&file) {
            context.warn(place, format!("{} is not there, so no placeholder comes from it", file.display()));
        } else {
            found.extend(properties::parse(&context.read(&file, place)?));
        }
    }
    Ok(found)
}

impl Context<'_> {
    /// As Spring looks for it: `ignite.port` is also `ignite_port` and `IGNITE_PORT`.
    pub fn variable(&self, name: &str) -> Option<String> {
        let plain = name.replace(['.', '-'], "_");
        [name, &plain, &plain.to_uppercase()].into_iter().find_map(|name| self.surroundings.variable(name))
    }

    pub fn expand(&self, text: &str, place: &Place) -> Result<String> {
        let mut expanded = String::new();
        self.expand_into(&mut expanded, text, place, 0)?;
        Ok(expanded)
    }

    fn expand_into(&self, out: &mut String, mut text: &str, place: &Place, depth: usize) -> Result<()> {
        self.spend(text.len(), place)?;
        if depth > MAX_DEPTH {
            return Err(place.note(format!("placeholders form a cycle, or nest deeper than the limit of {MAX_DEPTH}")));
        }
        while let Some((before, rest)) = text.split_once("${") {
            let end = outermost(rest, '}').ok_or_else(|| place.note("a ${ is never closed"))?;
            let (written, default) = match outermost(&rest[..end], ':') {
                Some(colon) => (&rest[..colon], Some(&rest[colon + 1..end])),
                None => (&rest[..end], None),
            };
            let mut name = String::new();
            self.expand_into(&mut name, written, place, depth + 1)?;
            let Properties { over_environment, under_environment } = &self.properties;
            let value = over_environment.get(&name).cloned().or_else(|| self.variable(&name));
            let value = value.as_deref().or(under_environment.get(&name).map(String::as_str)).or(default);
            let value = value.ok_or_else(|| {
                let variable = name.replace(['.', '-'], "_").to_uppercase();
                place.note(format!("${{{name}}} has no value; set the variable {variable}"))
            })?;
            *out += before;
            self.expand_into(out, value, place, depth + 1)?;
            text = &rest[end + 1..];
        }
        *out += text;
        if out.len() > MAX_TEXT_BYTES {
            return Err(place.note(format!("the value is longer than the limit of {} KiB", MAX_TEXT_BYTES >> 10)));
        }
        Ok(())
    }
}

/// Where `wanted` first stands outside any braces.
fn outermost(text: &str, wanted: char) -> Option<usize> {
    let mut depth = 0usize;
    text.find(|found| {
        let is_it = depth == 0 && found == wanted;
        match found {
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        is_it
    })
}
