//! Text search across nodes.
//!
//! It takes two rounds, one for the statistics and one for the best keys by their sum, and then fetches the rows. In
//! each round a node says which partitions it has covered, and the others are asked for again, wherever they are then.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use firesteel_grid::{Cache, Entry, MAX_ENTRY_BYTES, PartitionSet};
use firesteel_metadata::{NodeId, PartitionId};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::{RowReader, Table};
use firesteel_text::{Query, Statistics, TextIndex, keep_best};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::peers::{self, TableName};
use crate::text::{TextRow, fingerprint, texts};
use crate::{Indexes, definition, now};

const MAX_HITS: usize = 100_000;
const MAX_FOUND_BYTES: usize = 256 << 20;
/// How long a round goes on asking for partitions that are moving, or whose index is being built.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(50);
/// How long a node waits for its index before it answers that it has covered nothing.
const BUILD_WAIT: Duration = Duration::from_secs(1);
/// How often a search begins again because rows within its limit ceased to match before they were fetched.
const REPEATS: usize = 3;
const FETCHED_AT_ONCE: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Question {
    table: TableName,
    text: String,
    partitions: PartitionSet,
    /// In the second round: the statistics of all nodes, and the most hits to give.
    ranking: Option<(Statistics, usize)>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Answer {
    covered: PartitionSet,
    statistics: Statistics,
    /// Each with its key and fingerprint.
    hits: Vec<(f32, (Bytes, u64))>,
}

fn text_error(error: firesteel_text::Error) -> Error {
    match error {
        firesteel_text::Error::Query(_) => ErrorKind::Parsing.says(error.to_string()),
        firesteel_text::Error::Index(_) => ErrorKind::Other.says(error.to_string()),
    }
}

fn too_large(what: String) -> Error {
    ErrorKind::Other.says(format!("the text search finds more than {what}; give it a lower limit"))
}

fn columns(table: &Table) -> Vec<usize> {
    definition::text_columns(table).iter().map(|it| it.column).collect()
}

fn parse(table: &Table, text: &str) -> Result<Query, Error> {
    let names: Vec<_> = columns(table).into_iter().map(|column| &table.columns[column].name).collect();
    Query::parse(text, &names).map_err(text_error)
}

impl Indexes {
    /// The rows that match, with their scores: best first, and in the order of their keys where scores are equal.
    pub async fn search(
        &self,
        table: &Arc<Table>,
        text: &str,
        limit: Option<u64>,
        partitions: &PartitionSet,
    ) -> Result<Vec<(f32, Entry)>, Error> {
        if definition::text(table).next().is_none() {
            let advice = "declare one in its query entity, or with CREATE FULLTEXT INDEX";
            return Err(
                ErrorKind::NoSuchIndex.says(format!("the table {} has no full-text index: {advice}", table.name))
            );
        }
        self.0.text_searches.fetch_add(1, Relaxed);
        let (cache, parsed) = (self.cache(table)?, (table.clone(), text.to_owned()));
        let query = Arc::new(self.compute(move || parse(&parsed.0, &parsed.1)).await?);
        let most = limit.unwrap_or(u64::MAX).min(MAX_HITS as u64 + 1) as usize;
        let first = Question { table: TableName::of(table), text: text.into(), partitions: *partitions, ranking: None };
        let mut repeats = 0..REPEATS;
        loop {
            let statistics = self.round(table, &cache, first.clone()).await?.statistics;
            let second = Question { ranking: Some((statistics.clone(), most)), ..first.clone() };
            let mut hits = self.round(table, &cache, second).await?.hits;
            keep_best(&mut hits, most, |(key, _)| key);
            if hits.len() > MAX_HITS {
                return Err(too_large(format!("{MAX_HITS} rows")));
            }
            let (mut found, changed) = fetch(&cache, &hits).await?;
            if !changed.is_empty() {
                let (table, query, metadata) = (table.clone(), query.clone(), self.0.grid.metadata());
                let reader = RowReader::new(table.clone(), &columns(&table), &metadata);
                found.extend(self.compute(move || rescore(&table, reader, &query, &statistics, &changed)).await?);
                keep_best(&mut found, most, Entry::key);
            }
            if found.len() == hits.len() || hits.len() < most || repeats.next().is_none() {
                return Ok(found);
            }
        }
    }

    /// The sum of answers that cover each partition once.
    async fn round(&self, table: &Table, cache: &Cache, question: Question) -> Result<Answer, Error> {
        let (mut sum, began) = (Answer::default(), Instant::now());
        let question = &question;
        let ask = |(node, partitions): (NodeId, PartitionSet)| async move {
            let question = Question { partitions, ..question.clone() };
            if node == self.0.grid.cluster().node_id() {
                return self.answer_search(question).await;
            }
            self.ask(node, &peers::Question::Search(question)).await.unwrap_or_else(|| Ok(Answer::default()))
        };
        loop {
            for answer in join_all(cache.sites(&(question.partitions - sum.covered)).into_iter().map(ask)).await {
                let answer = answer?;
                sum.covered = sum.covered | answer.covered;
                sum.statistics.add(&answer.statistics);
                sum.hits.extend(answer.hits);
            }
            let missing = question.partitions - sum.covered;
            let Some(first) = missing.iter().next() else { return Ok(sum) };
            if question.table.find(&self.catalog()).is_none() {
                return Err(ErrorKind::Other.says(format!("the table {} was changed during the search", table.name)));
            }
            // If the partition itself is out of reach, the grid says why.
            if began.elapsed() > BUILD_WAIT {
                cache.read(&[first].into_iter().collect()).next().await?;
            }
            if began.elapsed() > PATIENCE {
                return Err(ErrorKind::Other.says(format!(
                    "the full-text index of {} is not ready for {} partitions: it is still being built, or their node \
                     takes too long to search it",
                    table.name,
                    missing.len()
                )));
            }
            sleep(PAUSE).await;
        }
    }

    pub(crate) async fn answer_search(&self, question: Question) -> Result<Answer, Error> {
        let Some(table) = question.table.find(&self.catalog()) else { return Ok(Answer::default()) };
        let Some(built) = self.0.registry.current().text(&table).map(|it| it.built()) else {
            return Ok(Answer::default());
        };
        let Ok(mirror) = timeout(BUILD_WAIT, built).await else { return Ok(Answer::default()) };
        let mirror = mirror.map_err(|why| {
            let metadata = self.0.grid.metadata();
            let node = metadata.member(self.0.grid.cluster().node_id()).map_or("", |it| &it.identity.consistent_id);
            ErrorKind::Other
                .says(format!("the node {node:?} has given up the full-text index of {}: {why}", table.name))
        })?;
        let (cache, before) = (self.cache(&table)?, mirror.generations());
        let vouched = cache.vouch(&question.partitions).await?;
        let search = move || {
            let Some(snapshot) = mirror.snapshot() else { return Ok(Answer::default()) };
            let (query, now) = (parse(&table, &question.text)?, now());
            let covered = snapshot.generations.unchanged_since(&before, vouched - snapshot.unbuilt);
            let is_searched = |row: &TextRow| covered.contains(row.partition) && row.deadline > now;
            if let Some((_, why)) = snapshot.unreadable.iter().find(|(row, _)| is_searched(row)) {
                return Err(why.clone());
            }
            let mut answer = Answer { covered, ..Answer::default() };
            let Some((statistics, most)) = &question.ranking else {
                answer.statistics = snapshot.index.statistics(&query, is_searched).map_err(text_error)?;
                return Ok(answer);
            };
            let hits = snapshot.index.search(&query, statistics, is_searched, *most).map_err(text_error)?;
            if hits.iter().map(|(_, row)| row.key.len()).sum::<usize>() > MAX_ENTRY_BYTES / 2 {
                return Err(too_large(format!("{} MiB of keys on one node", MAX_ENTRY_BYTES >> 21)));
            }
            answer.hits.extend(hits.iter().map(|(score, row)| (*score, (row.key.to_vec().into(), row.fingerprint))));
            Ok(answer)
        };
        let answer = self.compute(search).await?;
        cache.settle().await?;
        Ok(answer)
    }

    /// Runs it where it holds up no request, beside few of its like.
    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let seat = self.0.search_seats.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(), seat).0).await;
        done.map_err(|error| ErrorKind::Other.says(format!("the text search failed: {error}")))?
    }
}

/// The entries that are as they were scored, in the order of the hits; and those that have changed since.
async fn fetch(cache: &Cache, hits: &[(f32, (Bytes, u64))]) -> Result<(Vec<(f32, Entry)>, Vec<Entry>), Error> {
    let (mut found, mut changed, mut bytes) = (Vec::new(), Vec::new(), 0);
    for hits in hits.chunks(FETCHED_AT_ONCE) {
        let keys: Vec<_> = hits.iter().map(|(_, (key, _))| key).collect();
        let mut entries = cache.read_keys(&keys).await?.into_iter().peekable();
        for (score, (key, indexed)) in hits {
            let Some(entry) = entries.next_if(|entry| entry.key() == key) else { continue };
            bytes += entry.bytes();
            if fingerprint(&entry) == *indexed { found.push((*score, entry)) } else { changed.push(entry) }
        }
        if bytes > MAX_FOUND_BYTES {
            return Err(too_large(format!("{} MiB", MAX_FOUND_BYTES >> 20)));
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok((found, changed))
}

/// Those that still match, with their new scores.
fn rescore(
    table: &Table,
    mut reader: RowReader,
    query: &Query,
    statistics: &Statistics,
    entries: &[Entry],
) -> Result<Vec<(f32, Entry)>, Error> {
    let fields = columns(table).len();
    let mut index = TextIndex::new(fields);
    let mut batch = index.batch();
    for (entry, at) in entries.iter().zip(0..) {
        if let Some(texts) = texts(&mut reader, fields, entry)? {
            // The generation is free to say where the entry is.
            batch.push(TextRow::new(entry, PartitionId::of_hash(0), at), &texts).map_err(text_error)?;
        }
    }
    index.add(batch).map_err(text_error)?;
    let hits = index.search(query, statistics, |_| true, usize::MAX).map_err(text_error)?;
    Ok(hits.into_iter().map(|(score, row)| (score, entries[row.generation as usize].clone())).collect())
}
