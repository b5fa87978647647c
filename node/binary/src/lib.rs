//! Ignite's binary values: walk, hash, read a field, build.
