//! The cache of statements: each is parsed once, and bound once for each catalog.

use std::sync::{Arc, OnceLock, Weak};

use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_dialect::{Parsed, Statement};
use firesteel_sql_rows::Catalog;
use parking_lot::RwLock;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, OptionsBuilder, Weighter};

use crate::engine::Node;
use crate::look_up::LookUp;
use crate::write::{Change, Insertion};

const CACHE_BYTES: u64 = 8 << 20;
/// A longer text is seldom sent twice, and costs more to run than to parse.
const MAX_CACHED_TEXT: usize = 16 << 10;
/// About what the trees and the binding of a statement take: so much, and so much more for each byte of its text.
const WEIGHT: (u64, u64) = (2048, 32);

/// A text, and what decides the schema that its names are in.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Source<'a> {
    pub schema: Option<&'a str>,
    pub cache: Option<i32>,
    pub text: &'a str,
}

/// It hashes as its [`Source`] does.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    schema: Option<String>,
    cache: Option<i32>,
    text: String,
}

impl Equivalent<Key> for Source<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        (self.schema, self.cache, self.text) == (key.schema.as_deref(), key.cache, &key.text)
    }
}

/// The statements of one text.
pub(crate) type Script = Arc<[Arc<Prepared>]>;

#[derive(Clone)]
struct Scales;

impl Weighter<Key, Script> for Scales {
    fn weight(&self, key: &Key, script: &Script) -> u64 {
        let bytes = key.text.len() + key.schema.as_ref().map_or(0, String::len);
        WEIGHT.0 * script.len().max(1) as u64 + WEIGHT.1 * bytes as u64
    }
}

pub(crate) struct Statements(Cache<Key, Script, Scales, foldhash::fast::RandomState>);

impl Statements {
    pub fn new() -> Self {
        let mut options = OptionsBuilder::new();
        let options = options.shards(4).estimated_items_capacity(1024).weight_capacity(CACHE_BYTES).build();
        Self(Cache::with_options(options.expect("they are complete"), Scales, Default::default(), Default::default()))
    }
}

impl Node {
    pub fn prepare(&self, source: Source<'_>) -> Result<Script, Error> {
        let is_cached = source.text.len() <= MAX_CACHED_TEXT;
        if is_cached && let Some(script) = self.statements.0.get(&source) {
            return Ok(script);
        }
        self.metrics.parsed.inc();
        let (schema, cache) = (source.schema.map(String::from), source.cache);
        let prepared = |parsed| Arc::new(Prepared { parsed, schema: schema.clone(), cache, bound: RwLock::default() });
        let script: Script = firesteel_sql_dialect::parse(source.text)?.into_iter().map(prepared).collect();
        if is_cached {
            self.statements.0.insert(Key { schema, cache, text: source.text.to_owned() }, script.clone());
        }
        Ok(script)
    }
}

pub(crate) struct Prepared {
    pub parsed: Parsed,
    schema: Option<String>,
    cache: Option<i32>,
    /// With the catalog that it holds for.
    bound: RwLock<Option<(Weak<Catalog>, Arc<Bound>)>>,
}

pub(crate) struct Bound {
    pub schema: Arc<str>,
    /// That of an `EXPLAIN` is that of the statement inside it.
    pub work: Work,
    /// What its parameters stand for, once that has mattered.
    pub parameters: OnceLock<Vec<SqlType>>,
}

pub(crate) enum Work {
    LookUp(LookUp),
    Insert(Insertion),
    Change(Box<Change>),
    /// It goes by its syntax tree alone.
    Other,
}

impl Prepared {
    pub fn gives_rows(&self) -> bool {
        matches!(self.parsed.statement, Statement::Query(_) | Statement::Explain(_))
    }

    /// The statement itself, or the one that it explains.
    pub fn subject(&self) -> &Statement {
        match &self.parsed.statement {
            Statement::Explain(inner) => inner,
            statement => statement,
        }
    }

    pub fn bind(&self, node: &Node, catalog: &Arc<Catalog>) -> Result<Arc<Bound>, Error> {
        if let Some((_, bound)) = self.bound.read().as_ref().filter(|(seen, _)| seen.as_ptr() == Arc::as_ptr(catalog)) {
            return Ok(bound.clone());
        }
        let schema = catalog.resolve_schema(self.schema.as_deref(), self.cache).or_else(|error| {
            let name = self.schema.as_ref().map(|name| name.trim_matches('"').to_ascii_uppercase());
            name.filter(|name| firesteel_sql_views::is_system_schema(name)).ok_or(error)
        })?;
        let work = match self.subject() {
            Statement::Query(query) => LookUp::of(query, catalog, &schema).map_or(Work::Other, Work::LookUp),
            Statement::Insert(insert) => Work::Insert(Insertion::bind(node, catalog, &schema, insert)?),
            Statement::Update(update) => Work::Change(Box::new(Change::update(node, catalog, &schema, update)?)),
            Statement::Delete(delete) => Work::Change(Box::new(Change::delete(node, catalog, &schema, delete)?)),
            _ => Work::Other,
        };
        let bound = Arc::new(Bound { schema: schema.into(), work, parameters: OnceLock::new() });
        *self.bound.write() = Some((Arc::downgrade(catalog), bound.clone()));
        Ok(bound)
    }
}
