//! From lines to what is to be done: statements, which semicolons end, and commands, which take a line.

use anyhow::ensure;
use firesteel_sql_dialect::split;

/// More than a node takes.
pub(crate) const MAX_STATEMENT_BYTES: usize = 32 << 20;
/// Up to this length an unfinished statement is searched for its end after every line.
const SHORT_BYTES: usize = 4 << 10;
/// Beyond that, the searches together cover each byte at most this often.
const SEARCHES_PER_BYTE: usize = 16;
/// Some DOS programs end a file with it.
const END_OF_FILE: &str = "\u{1a}";

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Step {
    /// Where it begins, from 1.
    pub line: u64,
    /// A command's begins with a backslash.
    pub text: String,
}

#[derive(Default)]
pub(crate) struct Steps {
    /// From the beginning of a statement that was unfinished at the last search.
    text: String,
    /// How many lines have ended before `text`, and in all.
    lines_before: u64,
    lines: u64,
    /// How many bytes may be searched.
    credit: usize,
}

impl Steps {
    pub fn is_open(&self) -> bool {
        !self.text.is_empty()
    }

    pub fn first_line(&self) -> u64 {
        self.lines_before + 1
    }

    pub fn next_line(&self) -> u64 {
        self.lines + 1
    }

    pub fn add(&mut self, line: &str) -> anyhow::Result<Vec<Step>> {
        // Files that were joined have a mark each.
        let bare = line.trim_start_matches('\u{feff}');
        let may_be_command = bare.trim_start().starts_with('\\');
        let is_too_long = |steps: &Self| steps.text.len() + line.len() > MAX_STATEMENT_BYTES;
        let mut steps = if may_be_command || is_too_long(self) { self.search() } else { Vec::new() };
        ensure!(
            !is_too_long(self),
            "the statement is longer than the limit of {} MiB; is a quote left open?",
            MAX_STATEMENT_BYTES >> 20
        );
        self.lines += 1;
        if !self.is_open() && may_be_command {
            steps.push(Step { line: self.lines, text: bare.trim().into() });
            self.lines_before = self.lines;
            return Ok(steps);
        }
        if line != END_OF_FILE {
            self.text += if self.is_open() { line } else { bare };
        }
        self.credit += SEARCHES_PER_BYTE * line.len();
        if self.text.len() <= SHORT_BYTES || (line.contains(';') && self.credit >= self.text.len()) {
            self.credit = self.credit.saturating_sub(self.text.len());
            steps.extend(self.search());
        }
        Ok(steps)
    }

    /// The last statement needs no semicolon.
    pub fn finish(&mut self) -> Vec<Step> {
        let mut steps = self.search();
        if self.is_open() {
            steps.push(Step { line: self.first_line(), text: std::mem::take(&mut self.text) });
        }
        steps
    }

    fn search(&mut self) -> Vec<Step> {
        let (found, mut counted) = (split(&self.text), 0);
        let mut advance_to = |part: &str| {
            let start = part.as_ptr().addr() - self.text.as_ptr().addr();
            self.lines_before += count_line_ends(&self.text[counted..start]);
            counted = start;
            self.lines_before + 1
        };
        let steps = found.complete.iter().map(|&text| Step { line: advance_to(text), text: text.into() }).collect();
        advance_to(found.open.unwrap_or(&self.text[self.text.len()..]));
        self.text.drain(..counted);
        steps
    }
}

fn count_line_ends(text: &str) -> u64 {
    (text.matches(['\n', '\r']).count() - text.matches("\r\n").count()) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steps_of(script: &str) -> Vec<(u64, String)> {
        let mut steps = Steps::default();
        let mut all: Vec<_> = script.split_inclusive('\n').flat_map(|line| steps.add(line).unwrap()).collect();
        all.extend(steps.finish());
        all.into_iter().map(|step| (step.line, step.text.trim_end().into())).collect()
    }

    #[test]
    fn each_step_knows_its_line() {
        let script = "-- a; b\r\nSELECT 1; SELECT\r\n';\n\\x';;\n/* c\n; */\n \\tables\n\u{feff}SELECT 2\n\u{1a}";
        let expected = [(2, "SELECT 1"), (2, "SELECT\r\n';\n\\x'"), (7, "\\tables"), (8, "SELECT 2")];
        assert_eq!(steps_of(script), expected.map(|(line, text)| (line, text.to_owned())));
    }

    #[test]
    fn a_long_statement_with_a_semicolon_on_every_line_is_not_searched_for_each() {
        let long = format!("SELECT '{}'", "x;\n".repeat(50_000));
        let expected = [(1, long.clone()), (50_002, "\\quit".into()), (50_003, "SELECT 2".into())];
        assert_eq!(steps_of(&format!("{long};\n\\quit\nSELECT 2;")), expected);
    }
}
