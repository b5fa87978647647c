//! The shell at a terminal: line editing, history, and Ctrl-C.

use std::io::{self, Write};
use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, anyhow};
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use crate::describe;
use crate::shell::{Next, Shell};
use crate::steps::{Step, Steps};

const HISTORY_ENTRIES: usize = 1000;
/// What people type without the backslash.
const BARE_COMMANDS: [(&str, &str); 3] = [("help", "\\help"), ("quit", "\\quit"), ("exit", "\\quit")];

pub(crate) async fn run(shell: &mut Shell, keeps_history: bool) -> anyhow::Result<()> {
    let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.history_ignore_space(true);
    // The prompt stays on the terminal when the rows go to a file.
    let mut editor = DefaultEditor::with_config(config.behavior(Behavior::PreferTerm).build())?;
    let mut history = history_file().filter(|_| keeps_history);
    if let Some(path) = &history {
        // There is none the first time.
        let _ = editor.load_history(path);
    }
    shell.is_attended = true;
    tell(&format!("Connected to {}. A semicolon ends a statement, and \\help lists the commands.", shell.address));
    let (mut steps, mut typed) = (Steps::default(), String::new());
    loop {
        let line = match editor.readline(if steps.is_open() { "...> " } else { "sql> " }) {
            Ok(line) => line + "\n",
            Err(ReadlineError::Interrupted) => {
                (steps, typed) = Default::default();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error).context("cannot read from the terminal"),
        };
        typed += &line;
        let word = line.trim().trim_end_matches(';');
        let bare = BARE_COMMANDS.iter().find(|(name, _)| !steps.is_open() && word.eq_ignore_ascii_case(name));
        // What is pasted comes as one line.
        let mut lines = bare.map_or(&*line, |(_, command)| command).split_inclusive('\n');
        let ready = lines.try_fold(Vec::new(), |mut ready, line| {
            ready.extend(steps.add(line)?);
            anyhow::Ok(ready)
        });
        if !steps.is_open() {
            editor.add_history_entry(std::mem::take(&mut typed).trim_end())?;
            history.take_if(|path| {
                let saved = fs::create_dir_all(path.with_file_name("")).map_err(ReadlineError::from);
                let saved = saved.and_then(|()| editor.append_history(path));
                saved.inspect_err(|error| tell(&format!("warning: cannot write {}: {error}", path.display()))).is_err()
            });
        }
        match take_all(shell, ready).await {
            Ok(Next::GoOn) => {}
            Ok(Next::Quit) => return Ok(()),
            Err(error) => {
                tell(&format!("error: {}\n", describe(&error)));
                (steps, typed) = Default::default();
            }
        }
    }
}

/// Up to the first that fails, or to Ctrl-C.
async fn take_all(shell: &mut Shell, steps: anyhow::Result<Vec<Step>>) -> anyhow::Result<Next> {
    let work = async {
        for step in steps? {
            if shell.take(&step).await? == Next::Quit {
                return Ok(Next::Quit);
            }
        }
        Ok(Next::GoOn)
    };
    tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => Err(anyhow!("cancelled; rows that were written by then stay written")),
        next = work => next,
    }
}

fn history_file() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("firesteel/sql-history"))
}

/// If that fails there is nowhere left to say so.
fn tell(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}
