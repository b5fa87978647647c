//! Real nodes, spoken to over HTTP.

mod commands;
mod entries;
mod limits;
mod requests;
mod support;
