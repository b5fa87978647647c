//! Holds the entries that a cache has already to a table that is new, or has new columns.

use firesteel_binary::{Object, code, in_first_order, name_id, object_type_id};
use firesteel_grid::{Grid, ScanScope};
use firesteel_metadata::{Alteration, CacheDescriptor, Metadata, Rejection};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::{Check, Datum, ReadError};

use crate::Failure;
use crate::target::Target;

const PAGE_BYTES: usize = 256 << 10;

/// Makes the change if every entry meets it.
///
/// The entries are read twice: first so that no query sees a table that will be refused, and again for those that were
/// written before every node checked its puts.
pub(crate) async fn alter(grid: &Grid, cache: &CacheDescriptor, alteration: Alteration) -> Result<(), Failure> {
    let altered = alteration.applied_to(cache);
    let Some(check) = Check::of(&altered) else { return Ok(grid.alter_cache(alteration).await?) };
    let test = |key: &[u8], value: &[u8], metadata: &Metadata| {
        check.entry(key, value, metadata)?;
        let ty = object_type_id(key).filter(|id| check.orders_keys_of(*id)).and_then(|id| metadata.types.get(&id));
        if ty.is_some() && in_first_order(key, ty.map(|ty| &**ty))?.is_some() {
            let reason =
                "Its fields are in another order than its type's first keys had, so it could no longer be found";
            return Err(ErrorKind::Other.says(reason).into());
        }
        Ok(())
    };
    each_entry(grid, cache, &test).await?;
    grid.alter_cache(alteration).await?;
    let Err(failure) = each_entry(grid, cache, &test).await else { return Ok(()) };
    let now = grid.metadata();
    if let Some(current) = now.cache(cache.uid).filter(|current| current.config == altered.config) {
        match grid.alter_cache(Alteration { seen: current.altered, ..Alteration::of(cache, rand::random()) }).await {
            Err(firesteel_grid::Error::Rejected(Rejection::Outdated)) => {}
            undone => return undone.map_err(Failure::from).and(Err(failure)),
        }
    }
    Err(match failure {
        Failure::Refused(error) => {
            error.kind.says(format!("{error}. The change stands, since others have followed it")).into()
        }
        Failure::Outdated => Failure::Outdated,
    })
}

/// Refuses to bring back the values of columns that were dropped.
pub(crate) async fn no_row_holds(grid: &Grid, target: Target<'_>, fields: &[String]) -> Result<(), Failure> {
    let type_id = name_id(target.entity().value_type_name().unwrap_or_default());
    let test = |_: &[u8], value: &[u8], metadata: &Metadata| {
        for field in fields.iter().filter(|_| object_type_id(value) == Some(type_id)) {
            let ty = metadata.types.get(&type_id).map(|ty| &**ty);
            if Object::parse(value)?.field(name_id(field), ty)?.is_some_and(|value| value != [code::NULL]) {
                let reason =
                    format!("It still holds a value of the dropped column {field}: give the new one another name");
                return Err(ErrorKind::Other.says(reason).into());
            }
        }
        Ok(())
    };
    each_entry(grid, target.cache, &test).await
}

type Test<'a> = dyn Fn(&[u8], &[u8], &Metadata) -> Result<(), ReadError> + Sync + 'a;

async fn each_entry(grid: &Grid, cache: &CacheDescriptor, test: &Test<'_>) -> Result<(), Failure> {
    let mut scan = grid.find_cache(cache.uid.id).await?.scan(ScanScope::All)?;
    scan.limit_bytes(PAGE_BYTES);
    loop {
        let page = scan.next_page(usize::MAX).await?;
        let mut metadata = grid.metadata();
        for entry in &page.entries {
            let mut outcome = test(entry.key(), entry.value(), &metadata);
            if let Err(ReadError::UnknownSchema { .. }) = outcome {
                grid.cluster().catch_up().await.map_err(firesteel_grid::Error::from)?;
                metadata = grid.metadata();
                outcome = test(entry.key(), entry.value(), &metadata);
            }
            outcome.map_err(|error| unfit(entry.key(), error.into()))?;
        }
        if !page.more {
            return Ok(());
        }
    }
}

fn unfit(key: &[u8], error: Error) -> Error {
    let key = Datum::decode(key).ok().filter(|key| !matches!(key, Datum::Other(_)));
    let key = key.map_or_else(String::new, |key| format!(" [key={:.80}]", key.to_string()));
    error.kind.says(format!("An entry of the cache does not fit{key}. {error}"))
}
