//! Entry points for fuzzing, which the property tests share.

use std::path::Path;

use firesteel_spring::fuzz::Memory;

use super::{Config, text};

fn load(text: &str) -> Result<Config, super::Error> {
    Config::of_text(Path::new("file"), text, &Memory::default(), |_| Ok(()))
}

/// The bytes of a file of either kind. Whatever loads is converted to YAML that loads to the same.
pub fn file(bytes: &[u8]) {
    let Some(mut config) = text::decode(bytes).ok().and_then(|text| load(&text).ok()) else { return };
    drop(config.check());
    config.to_manifest("grid", 3).expect("a good name is all that a manifest needs");
    config.warnings.clear();
    let yaml = config.to_short_yaml().expect("every configuration can be written");
    if config.warnings.is_empty() {
        assert_eq!(load(&yaml).map_err(|error| error.to_string()), Ok(config), "{yaml}");
    }
}
