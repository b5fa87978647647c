//! From the `IgniteConfiguration` bean to a [`Translation`].

mod cache;
mod discovery;
mod expiry;
pub mod network;
pub mod query;
pub mod reported;
pub mod rules;
mod storage;

use std::path::Path;

use firesteel_metadata::CacheMode;

use crate::bean::{Bean, Rule};
use crate::context::Context;
use crate::definition::Kind;
use crate::note::{Place, Result};
use crate::value::Value;
use crate::{Setting, Translation, placeholder};

const NODE_CLASS: &str = "configuration.IgniteConfiguration";

impl Translation {
    fn set(&mut self, place: &Place, key: &'static str, text: impl ToString) {
        self.settings.push(place.holds(Setting { key, text: text.to_string() }));
    }

    fn is_persistent(&self) -> bool {
        self.regions.iter().any(|region| region.value.persistence)
    }
}

pub fn translate(context: &Context, file: &Path) -> Result<Translation> {
    let mut node = the_node(context, file)?;
    judge_other_beans(context)?;
    let mut out = Translation::default();
    let id = node.read("consistentId", |id| Ok(id.placed(id.name()?)))?;
    id.iter().for_each(|id| out.set(&id.place, "consistentId", &id.value));
    let default_region = storage::read(context, &mut node, id.as_ref().map(|id| id.value.as_str()), &mut out)?;
    network::read(context, &mut node, &mut out)?;
    state_on_start(&mut node, &mut out)?;
    cache::read_all(context, &mut node, &default_region, &mut out)?;
    query::settings(&mut node, &mut out)?;
    node.read("binaryConfiguration", binary)?;
    node.read("atomicConfiguration", atomics)?;
    node.read("transactionConfiguration", judge("configuration.TransactionConfiguration", rules::TRANSACTIONS))?;
    if let Some(spi) = node.take("encryptionSpi")
        && !spi.any_bean()?.is("spi.encryption.noop.NoopEncryptionSpi")
    {
        spi.refuse(rules::NO_ENCRYPTION);
    }
    node.finish(rules::NODE).map(|()| out)
}

fn the_node<'a>(context: &'a Context, file: &Path) -> Result<Bean<'a>> {
    let mut node: Option<Bean> = None;
    for definition in context.concrete() {
        let Some(bean) = Bean::top_level(context, definition)?.filter(|bean| bean.is(NODE_CLASS)) else { continue };
        if let Some(first) = node.replace(bean) {
            return Err(definition.place.note(format!(
                "a process is one node, and there is another IgniteConfiguration in {}; keep one, or make the other \
                 abstract",
                first.place
            )));
        }
    }
    let message = format!("no top-level bean that is not abstract has the class org.apache.ignite.{NODE_CLASS}");
    node.ok_or_else(|| Place::new(file, 0).note(message))
}

/// Spring would make them all, for what they do by themselves.
fn judge_other_beans(context: &Context) -> Result<()> {
    for definition in context.unreferenced() {
        let what = match (Bean::top_level(context, definition)?, &definition.kind) {
            (Some(bean), _) if bean.is(NODE_CLASS) || placeholder::is_configurer(&bean) => continue,
            (Some(mut bean), _) => {
                let class = bean.short_class();
                if class.ends_with("Configurer") || bean.take("targetObject").is_some() {
                    context.refuse(bean.place, format!("the {class} is refused: it would change settings unseen"));
                }
                format!("the bean of {}", bean.class)
            }
            (None, Kind::Foreign(name)) => format!("<{name}>"),
            (None, _) => "this value".into(),
        };
        context.warn(&definition.place, format!("{what} has no effect: the IgniteConfiguration does not refer to it"));
    }
    Ok(())
}

/// For a bean that has nothing to take.
fn judge(class: &str, rules: &[Rule]) -> impl FnOnce(&Value) -> Result<()> {
    move |value| value.bean(class)?.finish(rules)
}

fn state_on_start(node: &mut Bean, out: &mut Translation) -> Result<()> {
    const STATES: &[(&str, Option<bool>)] =
        &[("ACTIVE", Some(true)), ("INACTIVE", Some(false)), ("ACTIVE_READ_ONLY", None)];
    let (state, older) = (node.take("clusterStateOnStart"), node.take("activeOnStart"));
    let (given, is_active) = match (state, older) {
        (Some(state), older) => {
            older.inspect(|older| older.ignore("clusterStateOnStart is set too"));
            let is_active = state.choice(STATES)?;
            (Some(state), is_active)
        }
        (None, Some(older)) => {
            let is_active = older.switch()?;
            (Some(older), Some(is_active))
        }
        (None, None) => (None, Some(true)),
    };
    match &given {
        Some(given) if out.is_persistent() => {
            given.ignore("a new persistent cluster starts inactive, and later returns in the state that it had");
        }
        Some(given) if is_active.is_none() => {
            given.warn("a cluster cannot start read-only, so it starts inactive; then use `firesteel state`");
        }
        _ => {}
    }
    if out.is_persistent() || is_active != Some(true) {
        out.set(given.map_or(node.place, |given| given.place), "startInactive", true);
    }
    Ok(())
}

/// Clients take the mappers over from the server, and with others they would write other keys.
fn binary(value: &Value) -> Result<()> {
    let mut bean = value.bean("configuration.BinaryConfiguration")?;
    mappers(&mut bean)?;
    if let Some(types) = bean.take("typeConfigurations") {
        types.ignore(rules::CLIENTS_REGISTER_TYPES);
        for item in types.items()? {
            mappers(&mut item.bean("binary.BinaryTypeConfiguration")?)?;
        }
    }
    bean.finish(rules::BINARY)
}

fn mappers(bean: &mut Bean) -> Result<()> {
    let standard = [
        ("nameMapper", "binary.BinaryBasicNameMapper", "simpleName", false),
        ("idMapper", "binary.BinaryBasicIdMapper", "lowerCase", true),
    ];
    for (name, class, switch, default) in standard {
        let Some(value) = bean.take(name) else { continue };
        let mut mapper = value.any_bean()?;
        if mapper.is(class) {
            let given = mapper.take(switch).or(mapper.arguments(&[switch])?.pop());
            if given.map_or(Ok(default), |given| given.switch())? == default {
                mapper.finish(&[])?;
                continue;
            }
        }
        value.refuse("types have the ids of their full names here, so clients could disagree on which key is which");
    }
    Ok(())
}

fn atomics(value: &Value) -> Result<()> {
    let mut bean = value.bean("configuration.AtomicConfiguration")?;
    let judge = |value: &Value, has_more_copies: bool| {
        match has_more_copies {
            true => value.refuse("an atomic long has one backup unless the client that creates it asks for more"),
            false => value.ignore(rules::CLIENTS_SHAPE_STRUCTURES),
        }
        Ok(())
    };
    bean.read("backups", |backups| judge(backups, backups.number::<u32>()? > 1))?;
    bean.read("cacheMode", |mode| judge(mode, cache::mode(mode)? == CacheMode::Replicated))?;
    bean.read("affinity", cache::affinity)?;
    bean.finish(rules::ATOMICS)
}
