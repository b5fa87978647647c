//! The crate against a model that writes values the way each client does, and against bytes that Java wrote.

mod declared;
mod hashes;
mod java;
mod model;
mod objects;
mod properties;
mod trees;
mod types;
mod walking;
