//! Gives any bytes to the decoder of the founding record.

use k8s_openapi::api::core::v1::ConfigMap;

use crate::record::{KEY, Record};

/// Whether the bytes are a record. Panics if one that was read is not the same after it is written and read again.
pub fn record(bytes: &[u8]) -> bool {
    let data = [(KEY.to_owned(), String::from_utf8_lossy(bytes).into_owned())];
    let mut object = ConfigMap { data: Some(data.into()), ..ConfigMap::default() };
    let Ok(record) = Record::read(&object) else { return false };
    record.write(&mut object).unwrap();
    assert_eq!(Record::read(&object).unwrap(), record);
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_records_are_read_or_refused() {
    mutations::check("discovery", "founding-record", record);
}
