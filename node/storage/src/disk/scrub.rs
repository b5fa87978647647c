//! Reads every table file now and then, so that damage to cold data is found while other copies still have it.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use xxhash_rust::xxh3::Xxh3Default;

use super::layout::Layout;
use super::table::TableFile;
use crate::Fault;

/// In ticks, which are seconds: a start has the disk to itself for a minute, and then there is a pass a day.
const FIRST_PAUSE: u32 = 60;
const PAUSE: u32 = 24 * 60 * 60;
const BYTES_PER_TICK: usize = 8 << 20;

pub struct Scrubber {
    pause: u32,
    /// A file that compaction has replaced meanwhile needs no check.
    waiting: Vec<Weak<TableFile>>,
    reading: Option<(Weak<TableFile>, File, Box<Xxh3Default>)>,
}

impl Default for Scrubber {
    fn default() -> Self {
        Self { pause: FIRST_PAUSE, waiting: Vec::new(), reading: None }
    }
}

impl Scrubber {
    pub fn tick(&mut self, layout: &Layout) {
        if self.waiting.is_empty() && self.reading.is_none() {
            self.pause -= 1;
            if self.pause > 0 {
                return;
            }
            (self.pause, self.waiting) = (PAUSE, layout.files().values().map(Arc::downgrade).collect());
        }
        let (mut buffer, mut left) = (vec![0; 64 << 10], BYTES_PER_TICK);
        while left > 0 {
            let Some((table, file, hasher)) = &mut self.reading else {
                let Some(table) = self.waiting.pop() else { return };
                match table.upgrade().map(|table| (File::open(table.path()), table)) {
                    Some((Ok(file), _)) => self.reading = Some((table, file, Box::default())),
                    Some((Err(error), table)) if error.kind() == io::ErrorKind::NotFound => suspect(&table, error),
                    _ => {}
                }
                continue;
            };
            match (table.upgrade(), file.read(&mut buffer)) {
                (Some(_), Ok(len @ 1..)) => {
                    hasher.update(&buffer[..len]);
                    left = left.saturating_sub(len);
                    continue;
                }
                (Some(table), Ok(_)) if hasher.digest128() != table.label.checksum => {
                    suspect(&table, "the file does not match its checksum");
                }
                (Some(table), Err(error)) => suspect(&table, error),
                _ => {}
            }
            self.reading = None;
        }
    }
}

fn suspect(table: &TableFile, cause: impl ToString) {
    table.suspect(&Fault::new(table.path(), cause));
}
