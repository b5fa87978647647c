//! `firesteel sql`: runs statements that are typed, given as arguments, or read from files.
//!
//! Bytes become `lines`, and lines become `steps`: a statement, or one of the shell's own `commands`. The `shell` sends
//! each statement over a `connection`, which speaks the JDBC protocol, since only that one can send a file for `COPY`.
//! Rows are written a page at a time (`output`), so neither a script nor a result has to fit in memory.

mod cell;
mod commands;
mod connection;
#[doc(hidden)]
pub mod fuzz;
mod interactive;
mod lines;
mod output;
mod replies;
mod shell;
mod steps;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use encoding_rs::Encoding;

use crate::lines::Lines;
use crate::output::{Format, printable};
use crate::shell::{Next, Shell};
use crate::steps::Steps;

#[derive(clap::Args)]
pub struct Arguments {
    /// Scripts to run in their order, up to the first error; - is standard input [default: a shell, or standard input]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Statements to run in place of a script
    #[arg(short, long, value_name = "SQL", conflicts_with = "files", allow_hyphen_values = true)]
    execute: Vec<String>,
    /// The client port of a node
    #[arg(long, value_name = "HOST:PORT", env = "FIRESTEEL_ADDRESS", default_value = "127.0.0.1:10800")]
    address: String,
    /// The schema of tables that are named without one [default: PUBLIC]
    #[arg(long, value_name = "NAME")]
    schema: Option<String>,
    /// How rows are written
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
    /// The encoding of scripts that have no byte order mark, such as windows-1252 [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Neither read nor write the shell's history file
    #[arg(long)]
    no_history: bool,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("name one such as utf-8, windows-1252 or shift_jis")
}

/// Errors are safe to print on a terminal.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(run_all(arguments)).map_err(|error| anyhow!(describe(&error)))
}

/// A message may quote what some user has stored.
fn describe(error: &anyhow::Error) -> String {
    format!("{error:#}").lines().map(printable).collect::<Vec<_>>().join("\n")
}

async fn run_all(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments { files, execute, encoding, .. } = arguments;
    let mut scripts: Vec<(String, Lines<Box<dyn Read>>)> = Vec::new();
    for (text, number) in execute.iter().zip(1..) {
        let name = if execute.len() == 1 { "-e".into() } else { format!("-e number {number}") };
        scripts.push((name, Lines::new(Box::new(text.as_bytes()), None)));
    }
    // All are opened first, so that a mistyped name does not leave the work half done.
    for path in files {
        scripts.push(match path.to_str() {
            Some("-") => ("standard input".into(), Lines::new(Box::new(io::stdin()), *encoding)),
            _ => {
                let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
                (path.display().to_string(), Lines::new(Box::new(file), *encoding))
            }
        });
    }
    let mut shell = Shell::connect(arguments).await?;
    if scripts.is_empty() && io::stdin().is_terminal() {
        return interactive::run(&mut shell, !arguments.no_history).await;
    } else if scripts.is_empty() {
        scripts.push(("standard input".into(), Lines::new(Box::new(io::stdin()), *encoding)));
    }
    for (name, lines) in scripts {
        if run_script(&mut shell, &name, lines).await? == Next::Quit {
            break;
        }
    }
    Ok(())
}

async fn run_script(shell: &mut Shell, name: &str, mut lines: Lines<impl Read>) -> anyhow::Result<Next> {
    let (mut steps, place) = (Steps::default(), |line| format!("{name}, line {line}"));
    loop {
        let line = lines.next_line().with_context(|| place(steps.next_line()))?;
        let ready = match &line {
            Some(line) => steps.add(line).with_context(|| place(steps.first_line()))?,
            None => steps.finish(),
        };
        for step in ready {
            if shell.take(&step).await.with_context(|| place(step.line))? == Next::Quit {
                return Ok(Next::Quit);
            }
        }
        if line.is_none() {
            return Ok(Next::GoOn);
        }
    }
}
