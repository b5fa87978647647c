//! Indexes on whole grids in one process, joined over loopback, against a model that scans.

mod choice;
mod life;
mod model;
mod sorted;
mod support;
mod text;
