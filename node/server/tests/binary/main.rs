//! Runs the real binary on free loopback ports. What a cluster does under faults is tested in `e2e/harness`.

mod admin_port;
mod commands;
mod http_port;
mod node;
mod persistence;
mod regions;
mod snapshots;
mod spring;
mod sql;
mod support;
mod up;
