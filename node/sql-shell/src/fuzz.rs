//! The decoders of scripts and of a node's replies, for fuzzing. Each says whether it took the input, and panics only
//! on a bug.

use std::io;

use crate::cell::Row;
use crate::commands::Command;
use crate::lines::Lines;
use crate::output::{Format, Printer};
use crate::replies::{self, Executed};
use crate::steps::Steps;

pub fn script(bytes: &[u8]) -> bool {
    let (mut lines, mut steps, mut all) = (Lines::new(bytes, None), Steps::default(), Vec::new());
    loop {
        match lines.next_line() {
            Ok(Some(line)) => all.extend(steps.add(&line).unwrap_or_default()),
            Ok(None) => break all.extend(steps.finish()),
            Err(_) => return false,
        }
    }
    assert!(all.is_sorted_by_key(|step| step.line), "the lines go backwards");
    assert!(all.iter().all(|step| step.line < steps.next_line()), "a step begins after the last line");
    all.iter().filter_map(|step| step.text.strip_prefix('\\')).all(|command| Command::parse(command).is_ok())
}

/// A frame without its length, which is tried as every kind of reply.
pub fn reply(frame: &[u8]) -> bool {
    let Ok(result) = replies::result(frame) else { return replies::greeting(frame).is_ok() };
    let first_page = replies::executed(&mut result.clone()).map(|executed| match executed {
        Executed::Rows { first, .. } => first.rows,
        Executed::Count(_) | Executed::Load { .. } => Vec::new(),
    });
    let results = [
        first_page,
        replies::fetched(&mut result.clone()).map(|page| page.rows),
        replies::tables(&mut result.clone()),
        replies::columns(&mut result.clone()),
        replies::indexes(&mut result.clone()),
    ];
    results.iter().flatten().flatten().try_for_each(print).expect("memory takes any write");
    results.iter().any(Result::is_ok) || replies::column_names(&mut result.clone()).is_ok()
}

fn print(row: &Row) -> io::Result<()> {
    for format in [Format::Table, Format::Csv, Format::Json] {
        let mut out = Vec::new();
        let mut printer = Printer::new(&mut out, format, true, vec!["C".into(); row.len()]);
        printer.page(std::slice::from_ref(row)).and_then(|()| printer.finish())?;
        let text = String::from_utf8(out).expect("the output is not UTF-8");
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "a control character gets to the terminal");
        // A decimal may be too large for the reader's doubles, which is no fault of the text.
        let parsed = serde_json::from_str::<serde_json::Value>(&text);
        assert!(format != Format::Json || parsed.err().is_none_or(|error| error.to_string().contains("out of range")));
    }
    Ok(())
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_scripts_and_replies_are_read_or_refused() {
    mutations::check("shell", "script", script);
    mutations::check("shell", "reply", reply);
}
