//! `firesteel snapshot`. The work is done by [`firesteel_snapshot`], in this process: nodes never touch the location.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use firesteel_admin::Client;
use firesteel_snapshot::{
    Error, Listed, Location, Manifest, Name, Progress, Repository, RestoreOptions, S3Access, Stage, Standing,
};
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::Target;
use super::progress::{self, entries};
use crate::output::{complain, count, print, printable, table};
use crate::signals::StopSignals;

/// The last millisecond of the year 9999, after which a time cannot be written down.
const LAST_MILLIS: u64 = 253_402_300_799_999;

#[derive(Subcommand)]
pub enum Command {
    /// Save every cache as of one moment, while the cluster goes on serving
    Create {
        #[command(flatten)]
        place: Place,
        /// Letters, digits, dots, dashes and underscores [default: the time in UTC, as in 20260131T093000Z]
        name: Option<Name>,
        #[command(flatten)]
        target: Target,
    },
    /// Show the snapshots in a location, the oldest first
    List {
        #[command(flatten)]
        place: Place,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Read all of a snapshot against its checksums; exit with 0 only if it is sound
    Verify {
        #[command(flatten)]
        place: Place,
        name: Name,
    },
    /// Verify a snapshot, and load it into a running cluster of any size
    Restore {
        #[command(flatten)]
        place: Place,
        name: Name,
        /// Restore only this cache; may be repeated
        #[arg(long = "cache", value_name = "NAME")]
        caches: Vec<String>,
        /// Destroy the caches that exist, with all their entries, and create them from the snapshot
        #[arg(long)]
        replace: bool,
        /// Create the caches in this data region, in place of those that they had
        #[arg(long, value_name = "NAME")]
        data_region: Option<String>,
        #[command(flatten)]
        target: Target,
    },
    /// Delete a snapshot, finished or not
    Delete {
        #[command(flatten)]
        place: Place,
        name: Name,
    },
}

#[derive(Args)]
pub struct Place {
    /// A folder on this machine, or s3://BUCKET/PREFIX with the usual AWS_* variables
    location: Location,
    /// With no credentials in the AWS_* variables, ask the metadata service of this machine or container
    #[arg(long, env = "FIRESTEEL_S3_INSTANCE_CREDENTIALS")]
    s3_instance_credentials: bool,
}

impl Place {
    fn access(&self) -> S3Access {
        S3Access::from_environment(self.s3_instance_credentials)
    }

    fn open(&self) -> Result<Repository, Error> {
        Repository::open(self.location.clone(), &self.access())
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    execute(command).await.map_err(|error| match error.downcast() {
        // The caller has advice for these.
        Ok(Error::Cluster(error)) => error.into(),
        Ok(error) => error.into(),
        Err(error) => error,
    })
}

async fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create { place, name, target } => create(&place, name, &Client::new(target.admin)).await,
        Command::List { place, json } => list(&place.open()?.list().await?, &place.location, json),
        Command::Verify { place, name } => {
            let repository = place.open()?;
            let manifest = with_bar(async |observer| firesteel_snapshot::verify(&repository, &name, observer).await);
            let manifest = manifest.await?;
            let rows = manifest.caches.iter().map(|it| [it.name.clone(), it.entries().to_string(), size(it.bytes())]);
            let caches = table(["CACHE", "ENTRIES", "SIZE"], rows);
            print(format_args!("{caches}\n\nThe snapshot {name} is sound: {}.", summary(&manifest)))
        }
        Command::Restore { place, name, caches, replace, data_region, target } => {
            let options = RestoreOptions { caches, replace, data_region };
            restore(&place.open()?, &name, &options, &Client::new(target.admin)).await
        }
        Command::Delete { place, name } => {
            place.open()?.delete(&name).await?;
            print(format_args!("Deleted the snapshot {name}."))
        }
    }
}

async fn create(place: &Place, name: Option<Name>, client: &Client) -> anyhow::Result<()> {
    let now = || humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "").parse();
    let name = name.map_or_else(now, Ok)?;
    let repository = Repository::open_or_make(place.location.clone(), &place.access())?;
    let (mut signals, interrupt) = (StopSignals::catch()?, Notify::new());
    let created = with_bar(async |observer| {
        let impatience = async {
            signals.next().await;
            interrupt.notify_one();
            signals.next().await;
        };
        tokio::select! {
            created = firesteel_snapshot::create(client, &repository, &name, observer, interrupt.notified()) => {
                Ok(created?)
            }
            () = impatience => Err(anyhow!("interrupted twice, so the unfinished snapshot {name} may be left")),
        }
    });
    let created = created.await?;
    print(format_args!(
        "Created the snapshot {name} in {}: {}. Writes were held for {} ms.",
        place.location,
        summary(&created.manifest),
        created.held.as_millis()
    ))
}

async fn restore(
    repository: &Repository,
    name: &Name,
    options: &RestoreOptions,
    client: &Client,
) -> anyhow::Result<()> {
    let warn = |warning: &str| complain(format_args!("warning: {}", printable(warning)));
    let restored =
        with_bar(async |bar| firesteel_snapshot::restore(client, repository, name, options, bar, warn).await);
    let restored = restored.await?;
    let expired = match restored.written.expired {
        0 => String::new(),
        expired => format!(" Left out {} that had expired since.", entries(expired)),
    };
    let (caches, written) = (count(restored.caches as u64, "cache"), entries(restored.written.entries));
    print(format_args!("Restored the snapshot {name}: {caches}, {written}.{expired}"))
}

fn list(snapshots: &[Listed], location: &Location, json: bool) -> anyhow::Result<()> {
    if json {
        let snapshots: Vec<_> = snapshots.iter().map(describe).collect();
        return print(serde_json::to_string_pretty(&snapshots).context("cannot write JSON")?);
    }
    if snapshots.is_empty() {
        return print(format_args!("There is no snapshot in {location}."));
    }
    let rows = snapshots.iter().map(|Listed { name, standing }| {
        let [taken, cluster, caches, entries, bytes] = match standing {
            Standing::Complete(it) => [
                humantime::format_rfc3339_seconds(taken_at(it)).to_string(),
                it.cluster_name.clone(),
                it.caches.len().to_string(),
                it.entries().to_string(),
                size(it.bytes()),
            ],
            Standing::Unfinished | Standing::Unreadable(_) => ["-"; 5].map(String::from),
        };
        [name.to_string(), state(standing).into(), taken, cluster, caches, entries, bytes]
    });
    print(table(["NAME", "STATE", "TAKEN", "CLUSTER", "CACHES", "ENTRIES", "SIZE"], rows))
}

fn describe(Listed { name, standing }: &Listed) -> Value {
    let (name, state) = (name.as_str(), state(standing));
    match standing {
        Standing::Complete(manifest) => {
            let caches = manifest.caches.iter();
            let caches = caches.map(|it| json!({"name": it.name, "entries": it.entries(), "bytes": it.bytes()}));
            json!({
                "name": name,
                "state": state,
                "takenAt": humantime::format_rfc3339_millis(taken_at(manifest)).to_string(),
                "clusterId": manifest.cluster_id,
                "clusterName": manifest.cluster_name,
                "entries": manifest.entries(),
                "bytes": manifest.bytes(),
                "caches": caches.collect::<Vec<_>>(),
            })
        }
        Standing::Unfinished => json!({"name": name, "state": state}),
        Standing::Unreadable(error) => json!({"name": name, "state": state, "error": error.to_string()}),
    }
}

fn state(standing: &Standing) -> &'static str {
    match standing {
        Standing::Complete(_) => "complete",
        Standing::Unfinished => "unfinished",
        Standing::Unreadable(_) => "unreadable",
    }
}

fn taken_at(manifest: &Manifest) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(manifest.taken_at.min(LAST_MILLIS))
}

fn summary(manifest: &Manifest) -> String {
    let caches = count(manifest.caches.len() as u64, "cache");
    format!("{caches}, {}, {}", entries(manifest.entries()), size(manifest.bytes()))
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

async fn with_bar<T>(work: impl AsyncFnOnce(firesteel_snapshot::Observer) -> T) -> T {
    let bar = progress::bar();
    work(&|Progress { stage, done, total }| {
        if done == 0 {
            bar.set_length(total);
            bar.set_message(match stage {
                Stage::Saving => "Saving",
                Stage::Verifying => "Verifying",
                Stage::Restoring => "Restoring",
            });
            bar.reset();
        }
        bar.set_position(done);
    })
    .await
}
