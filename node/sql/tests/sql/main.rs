//! SQL as connectors see it, on real grids of one node and of three.

mod batches;
mod contention;
mod copy;
mod cursors;
mod distribution;
mod entries;
mod paths;
mod sessions;
mod support;
mod writes;
