//! The progress bar of the commands that move entries.

use std::io::{IsTerminal, stderr};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// It shows on standard error if that is a terminal, and leaves nothing there.
pub fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:9} [{wide_bar}] {human_pos}/{human_len} entries, {eta} left");
    let bar = if stderr().is_terminal() { ProgressBar::no_length() } else { ProgressBar::hidden() };
    bar.with_style(style.expect("the template is valid").progress_chars("=> ")).with_finish(ProgressFinish::AndClear)
}

pub fn entries(number: u64) -> String {
    format!("{number} {}", if number == 1 { "entry" } else { "entries" })
}
