//! The record of every transaction, and whether they are strictly serializable.
//!
//! An account holds the number of the transaction that wrote it last, and a transaction reads whatever it writes. So
//! the order of each account's versions is known, and nothing has to be searched: a transaction comes after those whose
//! versions it read, and before those that replaced them. That order must have no cycle, and must not put one
//! transaction before another that had ended by the time it began. A plain read is a transaction of one account.
//!
//! Every anomaly breaks one of the two. A lost commit, say, comes after a later read that does not see it; and so does
//! half a commit, which in turn comes before a read that saw its other half.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::time::Duration;

pub type Account = usize;
/// Names a transaction, and the versions that it writes.
pub type Number = u32;
/// The version that every account has at first.
pub const OPENING: Number = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Fate {
    /// It has not asked to commit, or was told that it had no effect.
    Void,
    InDoubt,
    Committed(Duration),
}

#[derive(Debug, Hash)]
struct Record {
    node: usize,
    kind: &'static str,
    began: Duration,
    reads: BTreeMap<Account, Number>,
    writes: BTreeSet<Account>,
    fate: Fate,
    /// Whether any client has seen one of its versions.
    seen: bool,
}

#[derive(Default, Hash)]
pub struct Books {
    /// The first has the number 1.
    records: Vec<Record>,
    forgotten: BTreeSet<Account>,
    /// What was wrong before any account was forgotten.
    violation: Option<String>,
    closed: bool,
}

impl Books {
    pub fn begin(&mut self, began: Duration, node: usize, kind: &'static str) -> Number {
        let (reads, writes) = Default::default();
        self.records.push(Record { node, kind, began, reads, writes, fate: Fate::Void, seen: false });
        self.records.len() as Number
    }

    pub fn read(&mut self, number: Number, account: Account, version: Number) {
        self.note(number, |record| _ = record.reads.insert(account, version));
        self.witness(version);
    }

    /// Somebody has seen that version, so its transaction has committed.
    pub fn witness(&mut self, version: Number) {
        if version != OPENING {
            self.note(version, |record| record.seen = true);
        }
    }

    /// The transaction asks to commit, and is in doubt until more is known. It has read what it writes.
    pub fn submit(&mut self, number: Number, writes: impl IntoIterator<Item = Account>) {
        self.note(number, |record| (record.writes, record.fate) = (writes.into_iter().collect(), Fate::InDoubt));
    }

    pub fn commit(&mut self, now: Duration, number: Number) {
        self.note(number, |record| record.fate = Fate::Committed(now));
    }

    pub fn refuse(&mut self, number: Number) {
        self.note(number, |record| record.fate = Fate::Void);
    }

    /// Those accounts are about to lose data. They are checked up to now, and the others from now on as well.
    pub fn forget(&mut self, accounts: impl IntoIterator<Item = Account>) {
        self.violation = self.check().err();
        self.forgotten.extend(accounts);
    }

    /// Nothing that happens from now on is checked.
    pub fn close(&mut self) {
        self.closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// How many transactions wrote with an unknown outcome: those that were later seen, and the others.
    pub fn doubts(&self) -> (usize, usize) {
        let in_doubt = self.records.iter().filter(|record| record.fate == Fate::InDoubt && !record.writes.is_empty());
        let (seen, unseen): (Vec<_>, Vec<_>) = in_doubt.partition(|record| record.seen);
        (seen.len(), unseen.len())
    }

    pub fn check(&self) -> Result<(), String> {
        self.violation.clone().map_or(Ok(()), Err)?;
        let mut waiting = self.predecessors()?;
        // For each that has been placed: the one, among it and all before it, that began last; and the step towards that.
        let mut placed: BTreeMap<Number, (Number, Option<Number>)> = BTreeMap::new();
        while let Some((&first, _)) = waiting.first_key_value() {
            let mut path = vec![first];
            while let Some(&number) = path.last() {
                if let Some(&earlier) = waiting[&number].iter().find(|earlier| !placed.contains_key(earlier)) {
                    if let Some(start) = path.iter().position(|&it| it == earlier) {
                        let cycle = path[start..].iter().rev().copied();
                        return Err(self.report("each must come before the next, and the last before the first", cycle));
                    }
                    path.push(earlier);
                    continue;
                }
                let earlier = waiting.remove(&number).into_iter().flatten().map(|it| (placed[&it].0, Some(it)));
                let latest = earlier.chain([(number, None)]).max_by_key(|(it, _)| self.record(*it).began);
                let latest = latest.expect("it is one itself");
                placed.insert(number, latest);
                if matches!(self.record(number).fate, Fate::Committed(at) if at < self.record(latest.0).began) {
                    let chain: Vec<_> = std::iter::successors(Some(number), |it| placed[it].1).collect();
                    let what = "each must come before the next, yet the last had ended when the first began";
                    return Err(self.report(what, chain.into_iter().rev()));
                }
                path.pop();
            }
        }
        Ok(())
    }

    /// For each transaction that took effect, those that must come directly before it.
    fn predecessors(&self) -> Result<BTreeMap<Number, Vec<Number>>, String> {
        let took_effect = |(_, record): &(Number, &Record)| record.seen || matches!(record.fate, Fate::Committed(_));
        let effective: Vec<_> = (1..).zip(&self.records).filter(took_effect).collect();
        let reads = || {
            let all = effective.iter().flat_map(|&(number, it)| it.reads.iter().map(move |read| (number, read)));
            all.filter(|(_, (account, _))| !self.forgotten.contains(account))
        };
        if let Some(&(number, _)) = effective.iter().find(|(_, record)| record.fate == Fate::Void) {
            return Err(self.report("a client has seen what was never committed", [number]));
        }
        let mut replaced_by = BTreeMap::new();
        for (number, read) in reads().filter(|(number, (account, _))| self.record(*number).writes.contains(account)) {
            if let Some(rival) = replaced_by.insert(read, number) {
                return Err(self.report("both replaced the same version", [rival, number]));
            }
        }
        let mut before: BTreeMap<_, _> = effective.iter().map(|&(number, _)| (number, Vec::new())).collect();
        for (number, read @ (_, &version)) in reads() {
            before.entry(number).or_default().extend(Some(version).filter(|&version| version != OPENING));
            if let Some(&next) = replaced_by.get(&read).filter(|&&next| next != number) {
                before.entry(next).or_default().push(number);
            }
        }
        Ok(before)
    }

    fn record(&self, number: Number) -> &Record {
        &self.records[number as usize - 1]
    }

    fn note(&mut self, number: Number, change: impl FnOnce(&mut Record)) {
        if !self.closed {
            change(&mut self.records[number as usize - 1]);
        }
    }

    fn report(&self, what: &str, numbers: impl IntoIterator<Item = Number>) -> String {
        let mut text = format!("the transactions are not serializable: {what}");
        for number in numbers {
            let Record { node, kind, began, reads, writes, fate, .. } = self.record(number);
            let began = began.as_secs_f64();
            let _ = write!(text, "\n  {began:10.6} n{node} {kind} {number} read {reads:?}, wrote {writes:?}: {fate:?}");
        }
        text
    }
}
