//! Which rows match, and how well: BM25, from whole numbers that are the same however the rows are spread.

use serde::{Deserialize, Serialize};

use crate::index::Part;
use crate::query::Node;
use crate::segment::{OCCURRENCE, Occurrences};
use crate::{Error, Query, Row, TextIndex};

/// Lucene's: how soon repeats of a word stop counting, and how much a field's length does.
const SATURATION: f64 = 1.2;
const LENGTH_WEIGHT: f64 = 0.75;

/// What the scores of one query rest on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statistics {
    /// For each field: the rows that have words in it, and those words.
    fields: Vec<(u64, u64)>,
    /// For each of the query's leaves: the rows that match it.
    leaves: Vec<u64>,
}

impl Statistics {
    /// Adds those of other rows.
    pub fn add(&mut self, other: &Self) {
        self.fields.resize(self.fields.len().max(other.fields.len()), (0, 0));
        self.leaves.resize(self.leaves.len().max(other.leaves.len()), 0);
        for (sum, (rows, words)) in self.fields.iter_mut().zip(&other.fields) {
            *sum = (sum.0.saturating_add(*rows), sum.1.saturating_add(*words));
        }
        self.leaves.iter_mut().zip(&other.leaves).for_each(|(sum, rows)| *sum = sum.saturating_add(*rows));
    }
}

/// Sorts by falling score and then by key, and drops what is past the limit.
pub fn keep_best<T>(hits: &mut Vec<(f32, T)>, limit: usize, key: impl Fn(&T) -> &[u8]) {
    let order = |a: &(f32, T), b: &(f32, T)| b.0.total_cmp(&a.0).then_with(|| key(&a.1).cmp(key(&b.1)));
    if hits.len() > limit {
        hits.select_nth_unstable_by(limit, order);
        hits.truncate(limit);
    }
    hits.sort_unstable_by(order);
}

impl<R: Row> TextIndex<R> {
    /// Over the rows that are `searched`.
    pub fn statistics(&self, query: &Query, searched: impl Fn(&R) -> bool) -> Result<Statistics, Error> {
        let mut statistics = Statistics { fields: vec![(0, 0); self.fields], leaves: vec![0; query.leaves.len()] };
        for part in &self.parts {
            let mut counts = vec![false; part.content.rows.len()];
            for doc in part.live_docs().filter(|doc| searched(&part.content.rows[*doc as usize])) {
                counts[doc as usize] = true;
                for (sum, length) in statistics.fields.iter_mut().zip(part.content.segment.lengths(doc)) {
                    *sum = (sum.0 + u64::from(*length > 0), sum.1 + u64::from(*length));
                }
            }
            for (leaf, sum) in statistics.leaves.iter_mut().enumerate() {
                *sum += find(part, query, leaf)?.iter().filter(|(doc, _)| counts[*doc as usize]).count() as u64;
            }
        }
        Ok(statistics)
    }

    /// The best of the rows that are `searched`, in the order of [`keep_best`].
    pub fn search(
        &self,
        query: &Query,
        statistics: &Statistics,
        searched: impl Fn(&R) -> bool,
        limit: usize,
    ) -> Result<Vec<(f32, &R)>, Error> {
        let (Some(root), mut hits) = (&query.root, Vec::new()) else { return Ok(Vec::new()) };
        for part in &self.parts {
            let scores = Scorer { part, query, statistics }.score(root)?.into_iter();
            let live = scores.filter(|(doc, _)| part.alive.contains(*doc));
            let rows = live.map(|(doc, score)| (score as f32, &part.content.rows[doc as usize]));
            hits.extend(rows.filter(|(_, row)| searched(row)));
        }
        keep_best(&mut hits, limit, |row| row.key());
        Ok(hits)
    }
}

fn find<R>(part: &Part<R>, query: &Query, leaf: usize) -> Result<Occurrences, Error> {
    let (pattern, field) = query.leaves[leaf];
    part.content.segment.find(field, &query.patterns[pattern])
}

/// Documents in rising order.
type Scores = Vec<(u32, f64)>;

struct Scorer<'a, R> {
    part: &'a Part<R>,
    query: &'a Query,
    statistics: &'a Statistics,
}

impl<R> Scorer<'_, R> {
    fn everything(&self) -> Scores {
        (0..self.part.alive.max_value()).map(|doc| (doc, 1.0)).collect()
    }

    fn score(&self, node: &Node) -> Result<Scores, Error> {
        Ok(match node {
            Node::Everything => self.everything(),
            Node::Leaf(leaf) => self.leaf(*leaf)?,
            Node::Boost(inner, boost) => {
                self.score(inner)?.into_iter().map(|(doc, score)| (doc, score * f64::from(*boost))).collect()
            }
            Node::Group { required, optional, excluded } => {
                let mut scores = match required.first() {
                    Some(first) => self.score(first)?,
                    None if optional.is_empty() => self.everything(),
                    None => Vec::new(),
                };
                for node in required.iter().skip(1) {
                    scores = combine(&scores, &self.score(node)?, |a, b| Some(a? + b?));
                }
                for node in optional {
                    let sum = |a: Option<f64>, b: Option<f64>| match a {
                        Some(a) => Some(a + b.unwrap_or(0.0)),
                        None => b.filter(|_| required.is_empty()),
                    };
                    scores = combine(&scores, &self.score(node)?, sum);
                }
                for node in excluded {
                    scores = combine(&scores, &self.score(node)?, |a, b| a.filter(|_| b.is_none()));
                }
                scores
            }
        })
    }

    fn leaf(&self, leaf: usize) -> Result<Scores, Error> {
        let field = self.query.leaves[leaf].1;
        // A row may be newer than the statistics.
        let matching = self.statistics.leaves.get(leaf).map_or(1.0, |rows| (*rows as f64).max(1.0));
        let (rows, words) = self.statistics.fields.get(field).copied().unwrap_or_default();
        let rows = (rows as f64).max(matching);
        let (rarity, mean_length) = (((rows + 1.0) / (matching + 0.5)).ln(), (words as f64 / rows).max(1.0));
        let score = |(doc, weight): (u32, u32)| {
            let frequency = f64::from(weight) / f64::from(OCCURRENCE);
            let length = f64::from(self.part.content.segment.lengths(doc)[field]) / mean_length;
            (doc, rarity * frequency / (frequency + SATURATION * (1.0 - LENGTH_WEIGHT + LENGTH_WEIGHT * length)))
        };
        Ok(find(self.part, self.query, leaf)?.into_iter().map(score).collect())
    }
}

/// Each document of either, with the score that `both` gives it, if any.
fn combine(a: &Scores, b: &Scores, both: impl Fn(Option<f64>, Option<f64>) -> Option<f64>) -> Scores {
    let (mut a, mut b, mut combined) = (a.iter().peekable(), b.iter().peekable(), Vec::new());
    while let Some(doc) = a.peek().into_iter().chain(b.peek()).map(|it| it.0).min() {
        let [a, b] = [&mut a, &mut b].map(|rest| rest.next_if(|it| it.0 == doc).map(|it| it.1));
        combined.extend(both(a, b).map(|score| (doc, score)));
    }
    combined
}
