//! The crate against a model that writes values the way each client does.

mod hashes;
mod model;
mod objects;
mod properties;
mod types;
mod walking;
