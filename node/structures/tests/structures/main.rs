//! Whole grids in one process, joined over loopback.

mod atomic_longs;
mod failover;
mod locks;
mod sets;
mod states;
mod support;
