//! Collects samples, judges the targets, and prints a Markdown table.

use std::{collections::BTreeMap, fmt, fs, thread};

use crate::servers::System;

/// One row of the table.
#[derive(Clone, Copy, PartialEq)]
pub struct Metric {
    pub name: &'static str,
    pub unit: &'static str,
    pub target: Target,
}

/// What Firesteel has to achieve.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    None,
    /// In every round.
    AtMost(f64),
    /// Its median, as a share of the other system's.
    AtMostShareOf(System, f64),
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Met,
    Missed,
    /// A system that it needs was left out.
    NotJudged,
}

pub struct Report {
    systems: Vec<System>,
    rows: Vec<Row>,
}

struct Row {
    metric: Metric,
    /// Each list is sorted, and none is empty.
    samples: BTreeMap<System, Vec<f64>>,
}

impl Row {
    fn median(&self, system: System) -> Option<f64> {
        let samples = self.samples.get(&system)?;
        Some(f64::midpoint(samples[(samples.len() - 1) / 2], samples[samples.len() / 2]))
    }

    fn ratio_to(&self, other: System) -> Option<f64> {
        Some(self.median(System::Firesteel)? / self.median(other)?)
    }

    fn verdict(&self) -> Option<Verdict> {
        let (figure, limit) = match self.metric.target {
            Target::None => return None,
            Target::AtMost(limit) => (self.samples.get(&System::Firesteel).and_then(|all| all.last().copied()), limit),
            Target::AtMostShareOf(other, limit) => (self.ratio_to(other), limit),
        };
        Some(figure.map_or(Verdict::NotJudged, |figure| if figure <= limit { Verdict::Met } else { Verdict::Missed }))
    }

    fn figures(&self, system: System) -> Option<String> {
        let median = rounded(self.median(system)?);
        Some(match self.samples[&system][..] {
            [least, .., most] => format!("{median} ({} to {})", rounded(least), rounded(most)),
            _ => median,
        })
    }

    fn target(&self) -> Option<String> {
        let target = match self.metric.target {
            Target::None => return None,
            Target::AtMost(limit) => format!("at most {limit}"),
            Target::AtMostShareOf(other, share) => format!("at most {share} of {}", other.title()),
        };
        Some(match self.verdict()? {
            Verdict::Met => format!("{target}: met"),
            Verdict::Missed => format!("{target}: **missed**"),
            Verdict::NotJudged => format!("{target}: not judged"),
        })
    }
}

impl Report {
    pub fn new(systems: Vec<System>) -> Self {
        Self { systems, rows: Vec::new() }
    }

    pub fn record(&mut self, metric: Metric, system: System, sample: f64) {
        eprintln!("{:<12}{:>11} {:<18}{}", system.title(), rounded(sample), metric.unit, metric.name);
        let row = self.rows.iter().position(|row| row.metric == metric).unwrap_or_else(|| {
            self.rows.push(Row { metric, samples: BTreeMap::new() });
            self.rows.len() - 1
        });
        let samples = self.rows[row].samples.entry(system).or_default();
        samples.push(sample);
        samples.sort_by(f64::total_cmp);
    }

    pub fn misses_a_target(&self) -> bool {
        self.rows.iter().any(|row| row.verdict() == Some(Verdict::Missed))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let peers =
            self.systems.iter().filter(|&&s| s != System::Firesteel && self.systems.contains(&System::Firesteel));
        let mut header = vec!["Median (least to most)".to_owned(), "Unit".to_owned()];
        header.extend(self.systems.iter().map(|system| system.title().to_owned()));
        header.extend(peers.clone().map(|peer| format!("Ratio to {}", peer.title())));
        header.push("Target".to_owned());
        writeln!(f, "| {} |\n|{}", header.join(" | "), "---|".repeat(header.len()))?;
        for row in &self.rows {
            let figures = self.systems.iter().map(|&system| row.figures(system));
            let ratios = peers.clone().map(|&peer| row.ratio_to(peer).map(rounded));
            let cells: Vec<_> = figures.chain(ratios).chain([row.target()]).map(Option::unwrap_or_default).collect();
            writeln!(f, "| {} | {} | {} |", row.metric.name, row.metric.unit, cells.join(" | "))?;
        }
        Ok(())
    }
}

/// To three significant digits, which is more than the noise leaves.
fn rounded(figure: f64) -> String {
    if !figure.is_normal() {
        return figure.to_string();
    }
    let decimals = 2 - figure.abs().log10().floor() as i32;
    if decimals >= 0 {
        return format!("{figure:.*}", decimals as usize);
    }
    let step = 10_f64.powi(-decimals);
    let mut digits = format!("{:.0}", (figure / step).round() * step);
    for position in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(position, ',');
    }
    digits
}

/// A sentence about this machine, to be quoted with the figures.
pub fn machine() -> String {
    let field = |file: &str, name: &str| {
        let text = fs::read_to_string(file).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into());
    let kibibytes = field("/proc/meminfo", "MemTotal").and_then(|size| size.strip_suffix(" kB")?.parse::<f64>().ok());
    let memory = kibibytes.map_or("unknown".into(), |size| format!("{:.0} GiB", size / f64::from(1 << 20)));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("Machine: {cores} cores of {cpu}, {memory} of memory, Linux {}.", kernel.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(target: Target, firesteel: &[f64], ignite: &[f64]) -> Report {
        let mut report = Report::new(vec![System::Firesteel, System::Ignite]);
        for (system, samples) in [(System::Firesteel, firesteel), (System::Ignite, ignite)] {
            samples
                .iter()
                .for_each(|&sample| report.record(Metric { name: "Cost", unit: "s", target }, system, sample));
        }
        report
    }

    #[test]
    fn a_share_is_judged_by_the_medians() {
        let fifth = Target::AtMostShareOf(System::Ignite, 0.2);
        let met = report(fifth, &[9.0, 1.0, 2.0], &[11.0, 9.0]);
        assert!(!met.misses_a_target());
        let row = "| Cost | s | 2.00 (1.00 to 9.00) | 10.0 (9.00 to 11.0) | 0.200 | at most 0.2 of Ignite 2.18: met |";
        assert_eq!(met.to_string().lines().nth(2), Some(row));
        assert!(report(fifth, &[2.1], &[10.0]).misses_a_target());
        assert_eq!(report(fifth, &[2.1], &[]).rows[0].verdict(), Some(Verdict::NotJudged));
    }

    #[test]
    fn a_bound_is_judged_by_the_worst_round() {
        assert!(!report(Target::AtMost(1.5), &[1.5, 0.1], &[9.0]).misses_a_target());
        assert!(report(Target::AtMost(1.5), &[1.6, 0.1, 0.1], &[]).misses_a_target());
    }

    #[test]
    fn figures_keep_three_digits() {
        let figures = [0.0, 0.012_34, 1.234, 123.4, 1234.0, 123_456.0, 1_236_000.0].map(rounded);
        assert_eq!(figures, ["0", "0.0123", "1.23", "123", "1,230", "123,000", "1,240,000"]);
    }
}
