//! One partition's replication protocol, as a state machine with no I/O.
