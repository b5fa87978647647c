//! The Kubernetes operator for Firesteel.
//!
//! Each turn for an [`IgniteCluster`] has four parts. [`observe`] reads Kubernetes and asks the nodes. [`plan`] is a
//! pure function from that to one [`step`]. [`apply`] carries the step out, and [`report`] says in the status what was
//! seen and done. Every step is safe to repeat, so the operator can be killed between any two, and a running grid
//! does not need it at all.
//!
//! The operator knows the grid only through its admin API.

mod apply;
mod claims;
mod controller;
mod events;
#[cfg(test)]
mod fixtures;
mod http;
mod manifests;
mod metrics;
mod observe;
mod observed;
mod parts;
mod plan;
mod reconcile;
mod report;
mod resource;
mod step;

use std::io::{IsTerminal, Write};
use std::net::IpAddr;

use anyhow::Context;
use clap::{Args, Parser, Subcommand, ValueEnum};
use kube::CustomResourceExt;
use tokio::net::TcpListener;
use tracing::info;
use tracing_subscriber::EnvFilter;

use crate::resource::IgniteCluster;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs Firesteel clusters on Kubernetes, from IgniteCluster resources.
///
/// It uses the pod's service account, or else the current kubeconfig. It must be able to reach pod addresses, and only
/// one operator may watch a namespace.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    /// Print the CustomResourceDefinitions as YAML
    Crds,
}

#[derive(Args)]
struct Options {
    /// Watch only this namespace [default: all]
    #[arg(long, env = "FIRESTEEL_OPERATOR_NAMESPACE")]
    namespace: Option<String>,
    /// The image of new clusters that name none
    #[arg(long, env = "FIRESTEEL_OPERATOR_DEFAULT_IMAGE", default_value_t = format!("firesteel:{VERSION}"))]
    default_image: String,
    /// The address of the admin port
    #[arg(long, env = "FIRESTEEL_OPERATOR_HOST", default_value = "127.0.0.1")]
    host: IpAddr,
    /// The port of /healthz, /readyz and /metrics
    #[arg(long, env = "FIRESTEEL_OPERATOR_ADMIN_PORT", default_value_t = firesteel_admin::DEFAULT_PORT)]
    admin_port: u16,
    #[arg(long, env = "FIRESTEEL_OPERATOR_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// A level, or a filter such as "info,firesteel_operator=debug"
    #[arg(long, env = "FIRESTEEL_OPERATOR_LOG_LEVEL", default_value = "info")]
    log_level: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn main() -> anyhow::Result<()> {
    // An operator that went on without the task that panicked would look healthy and do nothing. Ended, it is restarted.
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        std::process::abort();
    }));
    let cli = Cli::parse();
    match cli.command {
        Some(Command::Crds) => {
            Ok(std::io::stdout().write_all(serde_saphyr::to_string(&IgniteCluster::crd())?.as_bytes())?)
        }
        None => run(cli.options),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn run(options: Options) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(&options.log_level).context("--log-level is not a level or a filter")?;
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    match options.log_format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).init(),
    }
    let config = kube::Config::infer().await.context("found neither a service account nor a kubeconfig")?;
    let client = firesteel_kube_client::connect(config).context("cannot make a Kubernetes client")?;
    let admin = TcpListener::bind((options.host, options.admin_port))
        .await
        .with_context(|| format!("cannot listen on {}:{}; see --admin-port", options.host, options.admin_port))?;
    let Options { namespace, default_image, .. } = options;
    info!(version = VERSION, namespace, default_image, admin = %admin.local_addr()?, "the operator has started");
    controller::run(client, controller::Config { namespace, default_image }, admin).await
}
