//! Whole nodes in one process, talking over loopback.

mod failover;
mod founding;
mod links;
mod proposals;
mod reform;
mod revival;
mod rig;
mod voting;
