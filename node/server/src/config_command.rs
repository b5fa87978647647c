//! `firesteel config`: looking at a file without running a node.

use std::path::PathBuf;

use firesteel_metadata::MAX_MEMBERS;

use crate::config::{Config, Environment, Flags};
use crate::output::{complain, print};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a file, and print the settings that a node would run with, given these FIRESTEEL_* variables
    Check { file: PathBuf },
    /// Print Ignite's Spring XML as the YAML that means the same, or any file as an IgniteCluster
    Convert {
        file: PathBuf,
        /// Print an IgniteCluster of this name for Kubernetes, and say what it leaves out
        #[arg(long, value_name = "NAME")]
        ignite_cluster: Option<String>,
        /// The number of its nodes
        #[arg(
            long,
            value_name = "COUNT",
            requires = "ignite_cluster",
            default_value_t = 3,
            value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64)
        )]
        replicas: u16,
    },
}

pub fn run(command: Command) -> anyhow::Result<()> {
    let environment = Environment::of_process();
    let (yaml, warnings) = match command {
        Command::Check { file } => {
            let config = Config::load(&Flags::for_file(file), &environment)?;
            (config.to_yaml()?, config.warnings)
        }
        Command::Convert { file, ignite_cluster: None, .. } => {
            let mut config = Config::of_file(&file, &environment)?;
            // What is lacking may come as a flag, as it would have to with the XML.
            config.warnings.extend(config.check().err().map(|lack| format!("the file is not enough to start: {lack}")));
            (config.to_short_yaml()?, config.warnings)
        }
        Command::Convert { file, ignite_cluster: Some(name), replicas } => {
            let config = Config::of_file(&file, &environment)?;
            let manifest = config.to_manifest(&name, replicas)?;
            (manifest.yaml, [config.warnings, manifest.losses].concat())
        }
    };
    warnings.iter().for_each(|warning| complain(format_args!("warning: {warning}")));
    print(yaml.trim_end())
}
