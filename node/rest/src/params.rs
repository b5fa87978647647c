//! A request's parameters, from its URL and its form-encoded body.

use std::borrow::Cow;
use std::collections::HashMap;
use std::str::FromStr;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use http::StatusCode;
use percent_encoding::percent_decode;

use crate::budget::Hold;
use crate::failure::{Failure, Fallible, excerpt};

const MAX_PARAMETERS: usize = 100_000;
/// What a parameter takes beside its text.
const PARAMETER_BYTES: usize = 96;
const FORM: &str = "application/x-www-form-urlencoded";

/// Of two with the same name the first counts, as in Ignite.
#[derive(Default)]
pub(crate) struct Params {
    values: HashMap<String, String>,
    seen: usize,
}

impl Params {
    /// A byte order mark overrides `encoding`.
    pub fn add_form(&mut self, form: &[u8], encoding: &'static Encoding, hold: &mut Hold) -> Fallible {
        let (encoding, mark) = Encoding::for_bom(form).unwrap_or((encoding, 0));
        if [UTF_16LE, UTF_16BE].contains(&encoding) {
            // Here even `&` and `=` are two bytes.
            let text = decode(&form[mark..], encoding, || "the body".into())?;
            return self.add_pairs(text.as_bytes(), UTF_8, hold);
        }
        self.add_pairs(&form[mark..], encoding, hold)
    }

    fn add_pairs(&mut self, form: &[u8], encoding: &'static Encoding, hold: &mut Hold) -> Fallible {
        for pair in form.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()) {
            self.seen += 1;
            if self.seen > MAX_PARAMETERS {
                let message = format!("a request may have at most {MAX_PARAMETERS} parameters");
                return Err(Failure::refusal(StatusCode::PAYLOAD_TOO_LARGE, message));
            }
            hold.grow(pair.len() + PARAMETER_BYTES)?;
            let mut parts = pair.splitn(2, |&byte| byte == b'=').map(unescape);
            let (name, value) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
            let name = decode(&name, encoding, || "the name of a parameter".into())?;
            // `curl --data-urlencode val@FILE` sends a file as it was saved. No UTF-8 text begins as UTF-16's marks do.
            let marked = Encoding::for_bom(&value).filter(|(marked, _)| encoding == UTF_8 && *marked != UTF_8);
            let (encoding, mark) = marked.unwrap_or((encoding, 0));
            let value = decode(&value[mark..], encoding, || format!("the parameter {:?}", excerpt(&name)))?;
            hold.shrink(pair.len());
            hold.grow(name.len() + value.len())?;
            self.values.entry(name.into_owned()).or_insert_with(|| value.into_owned());
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    /// For a setting, which is unset when it is empty.
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.is_empty())
    }

    pub fn required(&self, name: &str) -> Fallible<&str> {
        self.get(name).ok_or_else(|| Failure::missing(name))
    }

    /// `kind` names what it has to be, for the message.
    pub fn parsed<T: FromStr>(&self, name: &str, kind: &str) -> Fallible<Option<T>> {
        let invalid =
            |text| Failure::new(format!("Failed to parse parameter of {kind} type [{name}={}]", excerpt(text)));
        self.setting(name).map(|text| text.trim().parse().map_err(|_| invalid(text))).transpose()
    }

    pub fn long(&self, name: &str) -> Fallible<Option<i64>> {
        self.parsed(name, "Long")
    }

    /// As in Ignite, any other text than `true` is false.
    pub fn flag(&self, name: &str) -> Option<bool> {
        self.get(name).map(|text| text.eq_ignore_ascii_case("true"))
    }

    /// The values of `k1`, `k2` and so on, up to the first that is missing.
    pub fn numbered(&self, prefix: &str) -> Vec<&str> {
        (1..).map_while(|number| self.get(&format!("{prefix}{number}"))).collect()
    }

    /// Whether a parameter is named as a key is, or nearly so.
    pub fn mentions_keys(&self) -> bool {
        let mut stems = self.names().filter_map(|name| name.split(|letter: char| !letter.is_ascii_alphabetic()).next());
        stems.any(|stem| ["k", "key", "keys"].iter().any(|known| known.eq_ignore_ascii_case(stem)))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }
}

/// A `%` without two hexadecimal digits stays as it is.
fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}

/// Replacing what is not text would store something else than was sent.
fn decode<'b>(bytes: &'b [u8], encoding: &'static Encoding, what: impl FnOnce() -> String) -> Fallible<Cow<'b, str>> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        let message = format!(
            "{} is not valid {}; send UTF-8, or a body whose Content-Type names its charset",
            what(),
            encoding.name()
        );
        Failure::refusal(StatusCode::BAD_REQUEST, message)
    })
}

/// Ignite ignores a body that is not a form. Then `rmvall` with its keys in JSON would empty the cache.
pub(crate) fn form_encoding(content_type: Option<&[u8]>) -> Fallible<&'static Encoding> {
    let refuse = |message: String| Failure::refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, message);
    let content_type = content_type.map_or(FORM.into(), String::from_utf8_lossy).to_ascii_lowercase();
    let mut parts = content_type.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default();
    if media_type != FORM {
        return Err(refuse(format!("a body has to be {FORM}, not {:?}; JSON goes in `val`", excerpt(media_type))));
    }
    let Some(label) = parts.find_map(|part| part.strip_prefix("charset=")) else { return Ok(UTF_8) };
    Encoding::for_label_no_replacement(label.trim_matches('"').as_bytes())
        .ok_or_else(|| refuse(format!("the charset {:?} is unknown; send UTF-8", excerpt(label))))
}
