//! The client port of a real one-node grid, driven byte by byte. What the real clients make of it is tested in
//! `e2e/clients`; this covers what they never send.

mod bad_requests;
mod budget;
mod continuous;
mod fuzz;
mod handshake;
mod jdbc;
mod limits;
mod operations;
mod queries;
mod streamer;
mod structures;
mod support;
mod transactions;
