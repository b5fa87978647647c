//! Connections between nodes: sockets, the handshake that opens each, and the frames and calls that follow it.

pub mod calls;
pub mod frames;
pub mod handshake;
pub mod net;
