//! Gives any bytes to the decoders of requests and values, and panics if the answers do not fit together.

use std::sync::Arc;

use encoding_rs::UTF_8;
use firesteel_binary::{BinaryType, Reader};
use http::{HeaderMap, HeaderValue, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::value::RawValue;

use crate::budget::{Budget, Hold};
use crate::failure::Fallible;
use crate::params::{Params, form_encoding};
use crate::reply::Reply;
use crate::values::{self, Role, Types};
use crate::{Command, guard};

const BUDGET_BYTES: usize = 16 << 20;

pub(crate) fn hold() -> Hold {
    Budget::new(BUDGET_BYTES).hold(Arc::default())
}

fn first_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// A line that stands for `Content-Type` and for `Host`, then a form.
pub fn request(bytes: &[u8]) {
    let (line, form) = first_line(bytes);
    if let Ok(host) = HeaderValue::from_bytes(line) {
        let _ = guard::check_host(&HeaderMap::from_iter([(header::HOST, host)]), [127, 0, 0, 1].into(), &[]);
    }
    let mut params = Params::default();
    if params.add_form(form, form_encoding(Some(line)).unwrap_or(UTF_8), &mut hold()).is_err() {
        return;
    }
    let _ = (params.get("cmd").map(Command::named), params.long("exp"), params.numbered("k"));
    let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
    let pairs = params.names().map(|name| format!("{}={}&", escape(name), escape(params.get(name).unwrap())));
    let mut again = Params::default();
    again.add_form(pairs.collect::<String>().as_bytes(), UTF_8, &mut hold()).unwrap();
    assert!(
        params.names().all(|name| again.get(name) == params.get(name)),
        "a parameter changes when it is sent again"
    );
}

/// A line with the name of a type, then a parameter's text. Each further line is another, with the types so far.
pub fn json(bytes: &[u8]) {
    let Some((type_name, texts)) = str::from_utf8(bytes).ok().and_then(|text| text.split_once('\n')) else { return };
    let mut types = Types::new();
    for text in texts.lines() {
        let Ok(value) = store(text, type_name, Role::Key, &mut types) else { continue };
        assert_eq!(Reader::new(&value).value(), Ok(&*value));
        if let Ok(json) = show(&value, &types) {
            serde_json::from_str::<&RawValue>(&json).expect("the answer is not JSON");
        }
    }
}

/// A binary value.
pub fn value(bytes: &[u8]) {
    let mut types = Types::new();
    store(r#"{"a":1,"b":"x"}"#, "T", Role::Value, &mut types).unwrap();
    if let Ok(json) = show(bytes, &types) {
        serde_json::from_str::<&RawValue>(&json).expect("the answer is not JSON");
    }
}

/// Converts a text, and registers its types as the cluster would.
pub(crate) fn store(text: &str, type_name: &str, role: Role, types: &mut Types) -> Fallible<Vec<u8>> {
    let encoded = values::encode(text, type_name, role, (types, &[]), &mut hold())?;
    encoded.types.into_iter().try_for_each(|ty| register(ty, types)).map(|()| encoded.bytes)
}

pub(crate) fn register(ty: BinaryType, types: &mut Types) -> Fallible {
    let merged = types.get(&ty.id).map_or(Ok(Some(ty.clone())), |known| known.merge(&ty))?;
    types.extend(merged.map(|merged| (ty.id, Arc::new(merged))));
    Ok(())
}

pub(crate) fn show(value: &[u8], types: &Types) -> Fallible<String> {
    let json = Reply::new(hold()).aside(|reply| Ok(values::write_value(reply, value, types)?))?;
    Ok(String::from_utf8(json).expect("the answer is not UTF-8"))
}
