//! Caches that name their key and value types.

use firesteel_binary::{DeclaredType, describe_type};
use firesteel_metadata::CacheConfig;

use crate::{Action, Cache, Error};

pub(crate) struct Types {
    key: Option<DeclaredType>,
    value: Option<DeclaredType>,
}

impl Types {
    /// None if the cache takes anything.
    pub fn of(config: &CacheConfig) -> Option<Self> {
        let [key, value] = [&config.key_type, &config.value_type].map(|name| name.as_deref().map(DeclaredType::named));
        (key.is_some() || value.is_some()).then_some(Self { key, value })
    }

    #[inline]
    pub fn admit(&self, key: &[u8], action: &Action<impl AsRef<[u8]>>) -> bool {
        self.wrong_key(key).is_none() && self.wrong_value(action).is_none()
    }

    pub fn check(&self, cache: &Cache, key: &[u8], action: &Action<impl AsRef<[u8]>>) -> Result<(), Error> {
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
        let Action::Write { value: Some(value), .. } = action else { return None };
        (!self.value.as_ref()?.admits(value.as_ref())).then_some(value.as_ref())
    }
}
