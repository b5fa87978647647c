//! Connections between nodes: sockets, the handshake that opens each, and the frames and calls that follow it.

pub mod calls;
pub mod frames;
pub mod handshake;
#[cfg_attr(feature = "simulation", path = "net_simulated.rs")]
pub mod net;
