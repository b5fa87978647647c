//! Gives any bytes to what reads arguments and entries, and panics if the answers do not fit together.

use std::sync::{Arc, LazyLock};

use firesteel_binary::{Reader, Value};
use firesteel_metadata::{CacheConfig, CacheDescriptor, CacheUid, Metadata, QueryEntity, QueryField, TableId};
use firesteel_sql_api::SqlType::{self, *};

use crate::{Catalog, Check, Datum, RowReader, RowWriter};

const TYPES: [SqlType; 15] = [
    Boolean, TinyInt, SmallInt, Int, BigInt, Real, Double, Decimal, Varchar, Date, Time, Timestamp, Uuid, Binary, Other,
];
const KEY: &[u8] = &[3, 1, 0, 0, 0];

/// A table of the type `T`, whose objects have the first few of the fields `a` to `e`.
static METADATA: LazyLock<Metadata> = LazyLock::new(|| {
    let fields = ["a", "b", "c", "d", "e"].map(|name| (name.into(), Value::Null));
    let objects = (0..=fields.len()).map(|count| Value::object("T", fields[..count].to_vec()));
    let ty = Value::list(objects.collect()).encode(|_| None).unwrap().types.remove(0);
    let columns = [("a", Int), ("b", Varchar), ("c", Decimal), ("d.e", Other), ("d.a", Timestamp)];
    let entity = QueryEntity {
        value_type: Some("T".into()),
        fields: columns.map(|(name, sql)| QueryField::new(name, sql.java_class())).into(),
        aliases: vec![("d.a".into(), "inner".into())],
        ..QueryEntity::default()
    };
    let config = CacheConfig { query_entities: vec![entity], ..CacheConfig::named("c") };
    let uid = CacheUid { id: 1, created: 1 };
    let cache = CacheDescriptor { uid, table: TableId(1), config, token: 0, altered: 0, alterations: Vec::new() };
    let (caches, types) = ([(uid.id, Arc::new(cache))], [(ty.id, Arc::new(ty))]);
    Metadata { caches: Arc::new(caches.into()), types: Arc::new(types.into()), ..Metadata::default() }
});

fn convert(datum: &Datum) {
    for sql in TYPES {
        if let Some(exact) = datum.exactly(sql.into()) {
            assert!(exact.is_null() || exact.sql_type() == sql);
        }
        let Ok(converted) = datum.clone().convert(sql.into()) else { continue };
        assert!(converted.is_null() || converted.sql_type() == sql);
        let mut cell = Vec::new();
        converted.write_cell(sql.into(), &mut cell);
        assert_eq!(Reader::new(&cell).value(), Ok(&cell[..]));
        converted.write_sort_key(&mut converted.to_string().into_bytes());
    }
}

fn entry(value: &[u8]) {
    let table = Catalog::of(&METADATA).tables_of(1)[0].clone();
    let mut reader = RowReader::new(table.clone(), &[0, 1, 2, 3, 4], &METADATA);
    let cells = reader.row(KEY, value).ok().flatten().and_then(|row| row.cells().ok());
    let _ = Check::of(&METADATA.caches[&1]).unwrap().entry(KEY, value, &METADATA);
    let written = RowWriter::updating(table, &[0], &METADATA).unwrap().update(KEY, value, &[Datum::Int(7)]);
    if let (Some(before), Ok(written)) = (cells, written) {
        assert_eq!(Reader::new(&written.value).value(), Ok(&written.value[..]));
        if let Ok(Some(after)) = reader.row(KEY, &written.value) {
            assert_eq!((after.cell(0), after.cell(1)), (Ok(Datum::Int(7)), Ok(before[1].clone())));
        }
    }
}

/// Takes them as an argument, as text and as an entry's value. Returns whether they are an argument.
pub fn value(bytes: &[u8]) -> bool {
    if let Ok(text) = str::from_utf8(bytes) {
        convert(&Datum::Varchar(text.into()));
    }
    let Ok(datum) = Datum::argument(bytes, &METADATA) else { return false };
    convert(&datum);
    entry(bytes);
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_values_are_read_or_refused() {
    mutations::check("rows", "", value);
}
