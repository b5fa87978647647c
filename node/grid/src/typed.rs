//! What a cache asks of its entries: the key and value types that it names, and the constraints of its tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwapOption;
use firesteel_binary::{DeclaredType, describe_type};
use firesteel_metadata::{CacheConfig, Rejection};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_rows::{Check, ReadError};

use crate::node::Node;
use crate::{Action, Cache, Error};

pub(crate) struct Types {
    key: Option<DeclaredType>,
    value: Option<DeclaredType>,
    tables: ArcSwapOption<Check>,
    /// False while the cache takes anything, which spares its requests all the rest.
    is_choosy: AtomicBool,
}

impl Types {
    pub fn of(config: &CacheConfig) -> Self {
        let [key, value] = [&config.key_type, &config.value_type].map(|name| name.as_deref().map(DeclaredType::named));
        Self { key, value, tables: ArcSwapOption::empty(), is_choosy: AtomicBool::new(true) }
    }

    /// Takes the tables that the cache has now.
    pub fn follow(&self, tables: Option<Arc<Check>>) {
        let is_choosy = self.key.is_some() || self.value.is_some() || tables.is_some();
        self.tables.store(tables);
        self.is_choosy.store(is_choosy, Ordering::Release);
    }

    #[inline]
    pub fn admit(&self, node: &Node, key: &[u8], action: &Action<impl AsRef<[u8]>>) -> bool {
        !self.is_choosy.load(Ordering::Acquire)
            || self.wrong_key(key).is_none()
                && self.wrong_value(action).is_none()
                && self.check_row(node, key, written(action)).is_ok()
    }

    pub async fn check(&self, cache: &Cache, key: &[u8], action: &Action<impl AsRef<[u8]>>) -> Result<(), Error> {
        if self.admit(&cache.node, key, action) {
            return Ok(());
        }
        self.check_types(cache, key, action)?;
        let check_row = || self.check_row(&cache.node, key, written(action));
        if let Err(ReadError::UnknownSchema { .. }) = check_row() {
            Box::pin(cache.node.cluster.catch_up()).await?;
        }
        check_row().map_err(|error| Error::InvalidRow(error.into()))
    }

    fn check_row(&self, node: &Node, key: &[u8], value: Option<&[u8]>) -> Result<(), ReadError> {
        let Some(value) = value else { return Ok(()) };
        self.tables.load().as_ref().map_or(Ok(()), |tables| tables.entry(key, value, &node.view.load().metadata))
    }

    fn check_types(&self, cache: &Cache, key: &[u8], action: &Action<impl AsRef<[u8]>>) -> Result<(), Error> {
        let config = cache.config();
        let (what, declared, wrong) = match (self.wrong_key(key), self.wrong_value(action)) {
            (Some(key), _) => ("key", &config.key_type, key),
            (None, Some(value)) => ("value", &config.value_type, value),
            (None, None) => return Ok(()),
        };
        let metadata = &cache.node.view.load().metadata;
        let found = describe_type(wrong, |id| metadata.types.get(&id).map(|ty| ty.name.clone()));
        Err(Error::WrongType {
            cache: config.name.clone(),
            what,
            declared: declared.clone().unwrap_or_default(),
            found,
        })
    }

    #[inline]
    fn wrong_key<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        (!self.key.as_ref()?.admits(key)).then_some(key)
    }

    #[inline]
    fn wrong_value<'a>(&self, action: &'a Action<impl AsRef<[u8]>>) -> Option<&'a [u8]> {
        written(action).filter(|value| self.value.as_ref().is_some_and(|declared| !declared.admits(value)))
    }
}

#[inline]
fn written(action: &Action<impl AsRef<[u8]>>) -> Option<&[u8]> {
    if let Action::Write { value: Some(value), .. } = action { Some(value.as_ref()) } else { None }
}

impl From<Error> for firesteel_sql_api::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::InvalidRow(error) => return error,
            Error::NoSuchCache(_) => ErrorKind::NoSuchTable,
            Error::ReadOnly => ErrorKind::ReadOnly,
            Error::Rejected(Rejection::TableExists(_)) => ErrorKind::TableExists,
            Error::Rejected(Rejection::IndexExists(_)) => ErrorKind::IndexExists,
            _ => ErrorKind::Other,
        };
        kind.says(error.to_string())
    }
}
