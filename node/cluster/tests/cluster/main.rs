//! Whole nodes in one process, talking over loopback.

mod failover;
mod founding;
mod links;
mod proposals;
mod reform;
mod rig;
mod voting;
