//! The settings as command-line flags.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::Config;
use super::settings::{Form, SETTINGS, Setting};

const FILE_FLAG: &str = "config";

/// The flags that were given, not yet parsed.
#[derive(Clone, Debug, Default)]
pub struct Flags {
    pub(super) file: Option<PathBuf>,
    pub(super) given: Vec<(&'static Setting, String)>,
}

impl Flags {
    pub fn for_file(path: PathBuf) -> Self {
        Self { file: Some(path), given: Vec::new() }
    }

    /// The arguments that give another process the same flags.
    pub fn to_arguments(&self) -> Vec<OsString> {
        let file = self.file.iter().map(|path| [format!("--{FILE_FLAG}=").into(), OsString::from(path)]);
        let settings = self.given.iter().map(|(setting, text)| format!("--{}={text}", setting.flag()).into());
        file.map(OsString::from_iter).chain(settings).collect()
    }
}

fn argument(setting: &Setting, defaults: &Config) -> Arg {
    let argument = Arg::new(setting.key).long(setting.flag()).help(setting.help);
    let argument = match setting.form {
        Form::Switch => {
            let argument = argument.num_args(0..=1).require_equals(true).default_missing_value("true");
            return argument.value_name("BOOL").overrides_with(setting.key);
        }
        Form::Value(placeholder) => argument.value_name(placeholder).overrides_with(setting.key),
        Form::List(placeholder) => argument.value_name(placeholder).action(ArgAction::Append),
    };
    // Not a default of clap's, which would then win over the variables and the file.
    match (setting.get)(defaults) {
        Some(default) => argument.help(format!("{} [default: {default}]", setting.help)),
        None => argument,
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        let file = Arg::new(FILE_FLAG).long(FILE_FLAG).value_name("FILE").value_parser(value_parser!(PathBuf));
        let defaults = Config::default();
        command
            .arg(file.help("A file of settings, data regions and caches: YAML, or Ignite's Spring XML"))
            .args(SETTINGS.iter().map(|setting| argument(setting, &defaults)))
            .after_help(
                "A flag such as --client-port is also the variable FIRESTEEL_CLIENT_PORT and the file's key \
                 clientPort.\nFlags win over variables, and variables over the file.",
            )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = SETTINGS.iter().filter_map(|setting| {
            let values = matches.get_many::<String>(setting.key)?;
            Some((setting, values.cloned().collect::<Vec<_>>().join(",")))
        });
        Ok(Self { file: matches.get_one(FILE_FLAG).cloned(), given: given.collect() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
