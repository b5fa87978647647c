//! What may be asked about services. None can be deployed, since they are Java or .NET code.

use firesteel_binary::Reader;

use super::failure::{Failure, shortened};
use super::reply::Reply;
use super::session::Answer;
use crate::encode::Encode;

/// Op 7001.
pub(super) fn all() -> Reply {
    Reply::encode(|out| out.i32(0))
}

/// Op 7002.
pub(super) fn describe(body: &mut Reader) -> Answer {
    Err(Failure::invalid(format!("Service not found: {}", shortened(body.string()?))))
}

/// Op 7003: the nodes that run one.
pub(super) fn nodes(body: &mut Reader) -> Answer {
    body.string()?;
    Ok(Reply::encode(|out| out.i32(0)))
}
