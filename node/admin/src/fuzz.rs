//! Gives any bytes to the decoders of the admin API, on either side. Each function says whether they were accepted.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::import::{Count, Nodes};
use crate::snapshot::{
    Capture, CaptureRequest, Catalog, Page, PageRequest, PrepareRequest, Prepared, Record, RenewRequest, Target,
    Written,
};
use crate::{BaselineRequest, ErrorBody, NodeInfo, StateRequest, Status, Verification};

/// Whether the bytes are a `T`. Panics if one that was read cannot be written and read again.
fn is_json<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    let Ok(value) = serde_json::from_slice::<T>(bytes) else { return false };
    serde_json::from_slice::<T>(&serde_json::to_vec(&value).unwrap()).map(|_| true).unwrap()
}

/// The body of any request or answer.
pub fn body(bytes: &[u8]) -> bool {
    let decoders = [
        is_json::<Status>,
        is_json::<NodeInfo>,
        is_json::<BaselineRequest>,
        is_json::<StateRequest>,
        is_json::<Verification>,
        is_json::<ErrorBody>,
        is_json::<Catalog>,
        is_json::<CaptureRequest>,
        is_json::<Capture>,
        is_json::<PageRequest>,
        is_json::<RenewRequest>,
        is_json::<PrepareRequest>,
        is_json::<Prepared>,
        is_json::<Written>,
        is_json::<Target>,
        is_json::<Nodes>,
        is_json::<Count>,
        page,
    ];
    decoders.iter().filter(|decode| decode(bytes)).count() > 0
}

fn page(bytes: &[u8]) -> bool {
    let Ok(page) = Page::decode(Bytes::copy_from_slice(bytes)) else { return false };
    let records: Vec<_> = Record::decode_all(&page.records).map(Result::unwrap).collect();
    assert_eq!(Page::decode(Page::encode(page.cache, page.last, records.into_iter()).into()), Ok(page.clone()));
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_bodies_are_read_or_refused() {
    mutations::check("admin", "body", body);
}
