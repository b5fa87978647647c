//! The decoders of what the source sends and of the resume file, for fuzzing. Each says whether it took the input, and
//! panics only on a bug.

use firesteel_binary::Reader;
use firesteel_connectors::upstream::Version;
use firesteel_metadata::QueryEntity;

use crate::listing::Listing;
use crate::resume::Saved;
use crate::{Trouble, mentions, replies, tables};

/// A frame without its length. The first byte picks the protocol version, and the rest is tried as every kind of reply.
pub fn reply(bytes: &[u8]) -> bool {
    let Some((minor, frame)) = bytes.split_first() else { return false };
    let version = Version(1, (minor % 8).into(), 0);
    let mut found = 0;
    mentions::find(frame, |_| found += 1);
    assert!(found <= frame.len(), "the walk is not linear");
    let body = match replies::payload(frame, version, 1) {
        Ok(payload) => Reader::new(payload),
        Err(Trouble::Refused { .. }) => return true,
        Err(_) => return replies::greeting(frame, version).is_ok(),
    };
    let page = replies::page(&mut body.clone(), 1024);
    page.iter().flat_map(|page| page.entries.iter().flatten()).for_each(|value| mentions::find(value, drop));
    [
        page.is_ok(),
        replies::names(&mut body.clone()).is_ok(),
        replies::cache_config(&mut body.clone(), version).is_ok(),
        replies::binary_type(&mut body.clone()).is_ok(),
        view(&mut body.clone()).is_ok(),
    ]
    .contains(&true)
}

fn view(reply: &mut Reader) -> Result<(), Trouble> {
    let (_cursor, mut listing) = (reply.i64()?, Listing::begin(reply)?);
    listing.add_page(reply)?;
    let (rows, mut entity): (Vec<_>, _) = (listing.rows().collect(), QueryEntity::default());
    let order: Vec<_> = rows.iter().filter_map(|row| Some(row.text("COLUMN_NAME")?.to_owned())).collect();
    tables::update_columns(&mut entity, &order, &rows);
    tables::update_indexes(&mut entity, &rows);
    assert!(entity.fields.len().max(entity.indexes.len()) <= rows.len());
    Ok(())
}

pub fn resume_file(bytes: &[u8]) -> bool {
    let Ok(saved) = Saved::parse(bytes) else { return false };
    assert!(saved.caches.values().all(|standing| standing.done <= standing.scans()));
    let again = Saved::parse(&serde_json::to_vec(&saved).expect("it is plain data"));
    assert_eq!(format!("{:?}", again.expect("what was read can be read again")), format!("{saved:?}"));
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_replies_and_resume_files_are_read_or_refused() {
    mutations::check("import", "reply", reply);
    mutations::check("import", "resume", resume_file);
}
