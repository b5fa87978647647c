//! `firesteel import`. The work is done by [`firesteel_import`], in this process: nodes never reach the source.

use std::env::VarError;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use clap::{Args, value_parser};
use firesteel_admin::Client;
use firesteel_import::{Credentials, Error, Observer, Options, Tally};
use indicatif::ProgressBar;

use super::progress::{self, entries};
use super::{Target, address_like};
use crate::output::{complain, count, print, printable, table};

/// There is no flag for it, since every user of a machine can read a command line.
const PASSWORD_VARIABLE: &str = "FIRESTEEL_IMPORT_PASSWORD";
/// Off a terminal, a line of progress is written this often.
const LINE_PERIOD: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Arguments {
    /// The thin client port of one or more of Ignite's nodes
    #[arg(
        long,
        required = true,
        value_name = "HOST:PORT,...",
        value_delimiter = ',',
        value_parser = |text: &str| address_like(text.trim(), 10800)
    )]
    from: Vec<String>,
    /// Log in to Ignite as this user, with the password in FIRESTEEL_IMPORT_PASSWORD
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Import only this cache; may be repeated
    #[arg(long = "cache", value_name = "NAME")]
    caches: Vec<String>,
    /// Leave this cache out; may be repeated
    #[arg(long = "skip-cache", value_name = "NAME")]
    skipped_caches: Vec<String>,
    /// Copy this class name or binary type even if no entry is seen to use it; may be repeated
    #[arg(long = "class", value_name = "NAME")]
    classes: Vec<String>,
    /// Destroy the caches that exist here, with all their entries, unless this import is resuming them
    #[arg(long)]
    replace: bool,
    /// Create the caches in this data region, in place of those that they have in Ignite
    #[arg(long, value_name = "NAME")]
    data_region: Option<String>,
    /// How many partitions to copy at once
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=256))]
    parallel: u16,
    /// The most entries to ask Ignite for at once
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u32).range(1..=65536))]
    page_size: u32,
    /// How long to wait out a failure of either side before giving up
    #[arg(long, value_name = "DURATION", default_value = "90s", value_parser = humantime::parse_duration)]
    patience: Duration,
    /// Where progress is kept until the import has succeeded
    #[arg(long, value_name = "FILE", default_value = "firesteel-import.json")]
    resume_file: PathBuf,
    #[command(flatten)]
    target: Target,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let options = Options {
        from: arguments.from,
        credentials: arguments.user.map(credentials).transpose()?,
        caches: arguments.caches,
        skipped_caches: arguments.skipped_caches,
        classes: arguments.classes,
        replace: arguments.replace,
        data_region: arguments.data_region,
        parallel: arguments.parallel.into(),
        page_size: arguments.page_size,
        patience: arguments.patience,
        resume_file: arguments.resume_file,
    };
    let display = Display { bar: progress::bar().with_message("Importing"), last_line: Mutex::default() };
    let imported = firesteel_import::import(&Client::new(arguments.target.admin), &options, &display).await;
    drop(display);
    match imported {
        Ok(tallies) => report(&tallies),
        // The caller has advice for these.
        Err(Error::Cluster(error)) => Err(error.into()),
        Err(error) => Err(anyhow!(error.to_string().lines().map(printable).collect::<Vec<_>>().join("\n"))),
    }
}

fn credentials(user: String) -> anyhow::Result<Credentials> {
    match std::env::var(PASSWORD_VARIABLE) {
        Ok(password) => Ok(Credentials { user, password }),
        Err(VarError::NotPresent) => bail!("--user needs a password in {PASSWORD_VARIABLE}"),
        Err(VarError::NotUnicode(_)) => bail!("{PASSWORD_VARIABLE} is not UTF-8"),
    }
}

fn report(tallies: &[Tally]) -> anyhow::Result<()> {
    let rows =
        tallies.iter().map(|it| [it.cache.clone(), it.source.to_string(), it.copied.to_string(), it.here.to_string()]);
    print(table(["CACHE", "SOURCE", "COPIED", "HERE"], rows))?;
    let failure = |tally: &Tally| Some(format!("  {:?}: {}\n", tally.cache, tally.discrepancy()?));
    let failures: Vec<_> = tallies.iter().filter_map(failure).collect();
    if !failures.is_empty() {
        bail!(
            "the counts differ in {}:\n{}What was copied is kept. Run the command again with --replace to copy only \
             these caches anew.",
            count(failures.len() as u64, "cache"),
            failures.concat()
        );
    }
    print(format_args!(
        "\nImported {} with {}, and the counts agree.\nIgnite does not give out remaining lifetimes, expiry policies \
         set on the server, atomic longs, sets or queues, so those were not copied.",
        count(tallies.len() as u64, "cache"),
        entries(tallies.iter().map(|tally| tally.copied).sum())
    ))
}

struct Display {
    bar: ProgressBar,
    last_line: Mutex<Option<Instant>>,
}

impl Observer for Display {
    fn progress(&self, done: u64, total: u64) {
        let mut last_line = self.last_line.lock().expect("nothing panics under this lock");
        self.bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
        if last_line.is_none() {
            // What an earlier run copied says nothing of this one's pace.
            self.bar.reset_eta();
        }
        if last_line.is_none_or(|at| at.elapsed() >= LINE_PERIOD) {
            *last_line = Some(Instant::now());
            if self.bar.is_hidden() {
                complain(format_args!("Imported {done} of {}.", entries(total)));
            }
        }
    }

    fn note(&self, text: &str) {
        self.bar.suspend(|| complain(printable(text)));
    }

    fn warn(&self, text: &str) {
        self.note(&format!("warning: {text}"));
    }
}
