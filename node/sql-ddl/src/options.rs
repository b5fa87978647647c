//! The parameters in `CREATE TABLE ... WITH "..."`.

use firesteel_metadata::{Atomicity, CacheConfig, CacheMode, WriteSync};
use firesteel_sql_api::{Error, ErrorKind};

use crate::invalid;

const NAMES: &str = "TEMPLATE, BACKUPS, ATOMICITY, WRITE_SYNCHRONIZATION_MODE, CACHE_GROUP, AFFINITY_KEY, CACHE_NAME, \
                     DATA_REGION, PARALLELISM, KEY_TYPE, VALUE_TYPE, WRAP_KEY, WRAP_VALUE, ENCRYPTED, PK_INLINE_SIZE \
                     and AFFINITY_INDEX_INLINE_SIZE";
const TEMPLATES: &[(&str, CacheMode)] =
    &[("PARTITIONED", CacheMode::Partitioned), ("REPLICATED", CacheMode::Replicated)];
const ATOMICITIES: &[(&str, Atomicity)] = &[("ATOMIC", Atomicity::Atomic), ("TRANSACTIONAL", Atomicity::Transactional)];
const SYNCS: &[(&str, WriteSync)] = &[
    ("FULL_SYNC", WriteSync::FullSync),
    ("PRIMARY_SYNC", WriteSync::PrimarySync),
    ("FULL_ASYNC", WriteSync::FullAsync),
];
const SWITCH: &[(&str, bool)] = &[("TRUE", true), ("FALSE", false)];

#[derive(Default)]
pub(crate) struct Options<'a> {
    /// For a cache that is yet to be made.
    pub config: CacheConfig,
    pub cache_name: Option<&'a str>,
    pub affinity_key: Option<&'a str>,
    pub key_type: Option<&'a str>,
    pub value_type: Option<&'a str>,
    pub wrap_key: Option<bool>,
    pub wrap_value: Option<bool>,
}

struct Parameter<'a> {
    name: &'a str,
    value: Option<&'a str>,
}

impl<'a> Parameter<'a> {
    fn text(&self) -> Result<&'a str, Error> {
        self.value.ok_or_else(|| invalid(format!("Parameter value cannot be empty: {}", self.name)))
    }

    fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Error> {
        let text = self.text()?;
        choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, choice)| *choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            invalid(format!("Invalid value of \"{}\" parameter (should be {}): {text}", self.name, words.join(" or ")))
        })
    }

    /// A name by itself switches on.
    fn switch(&self) -> Result<bool, Error> {
        self.value.map_or(Ok(true), |_| self.choice(SWITCH))
    }

    fn number(&self, least: i32) -> Result<i32, Error> {
        let text = self.text()?;
        let wrong = || invalid(format!("\"{}\" must be a whole number of at least {least}: {text}", self.name));
        text.parse().ok().filter(|number| *number >= least).ok_or_else(wrong)
    }
}

impl<'a> Options<'a> {
    pub fn parse(parameters: &'a [(String, Option<String>)]) -> Result<Self, Error> {
        let config = CacheConfig { write_sync: WriteSync::FullSync, ..CacheConfig::default() };
        let mut options = Self { config, ..Self::default() };
        for (at, (name, value)) in parameters.iter().enumerate() {
            if parameters[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(invalid(format!("Duplicate parameter: {name}")));
            }
            options.take(&Parameter { name, value: value.as_deref().filter(|value| !value.is_empty()) })?;
        }
        Ok(options)
    }

    fn take(&mut self, parameter: &Parameter<'a>) -> Result<(), Error> {
        let config = &mut self.config;
        // Ignite also takes the names that it had for some of them before 2.3.
        match parameter.name {
            "TEMPLATE" => config.mode = parameter.choice(TEMPLATES)?,
            "BACKUPS" => config.backups = parameter.number(0)?.cast_unsigned(),
            "ATOMICITY" => config.atomicity = parameter.choice(ATOMICITIES)?,
            "WRITE_SYNCHRONIZATION_MODE" => config.write_sync = parameter.choice(SYNCS)?,
            "CACHE_GROUP" | "CACHEGROUP" => config.reported.group = Some(parameter.text()?.into()),
            "DATA_REGION" => config.data_region = Some(parameter.text()?.into()),
            "PARALLELISM" => config.reported.query_parallelism = parameter.number(1)?,
            "AFFINITY_KEY" | "AFFINITYKEY" => self.affinity_key = Some(parameter.text()?),
            "CACHE_NAME" => self.cache_name = Some(parameter.text()?),
            "KEY_TYPE" => self.key_type = Some(parameter.text()?),
            "VALUE_TYPE" => self.value_type = Some(parameter.text()?),
            "WRAP_KEY" => self.wrap_key = Some(parameter.switch()?),
            "WRAP_VALUE" => self.wrap_value = Some(parameter.switch()?),
            "PK_INLINE_SIZE" | "AFFINITY_INDEX_INLINE_SIZE" => _ = parameter.number(-1)?,
            "ENCRYPTED" if parameter.switch()? => {
                return Err(
                    ErrorKind::Unsupported.says("ENCRYPTED is not supported: encrypt the nodes' volumes instead")
                );
            }
            "ENCRYPTED" => {}
            name => return Err(invalid(format!("Unsupported parameter: {name}. The parameters are {NAMES}"))),
        }
        Ok(())
    }
}
