//! The limits of the client port.

use std::time::Duration;

/// What one client, or all of them together, may ask of a node.
#[derive(Clone, Debug)]
pub struct ThinConfig {
    /// Further clients are refused in the handshake. A small `buffer_bytes` lowers it, or few open files.
    pub max_connections: usize,
    /// The most that all connections together hold in requests, replies and cursors, beyond the 2 KiB that each
    /// always may. One request may take a quarter of it, and one reply half.
    pub buffer_bytes: usize,
    /// The same, and in addition, for open transactions, requests that wait for locks, and continuous queries.
    pub transaction_bytes: usize,
    /// From accepting a connection to the end of its handshake, retries with other versions included.
    pub handshake_timeout: Duration,
    /// A larger request gets an error, and its bytes are thrown away as they arrive.
    pub max_request_bytes: usize,
    /// A connection with this many unanswered requests is not read until some are answered.
    pub max_requests_in_flight: usize,
    /// The same for the bytes of those requests. The request that crosses the limit is still taken.
    pub max_bytes_in_flight: usize,
    /// The same for replies that the client has not taken yet.
    pub max_unsent_bytes: usize,
    /// A connection is closed when a request has stayed half sent, or replies untaken, with no byte moving for this long.
    /// A list of writes may wait as long in a queue for memory that stands still.
    pub stall_timeout: Duration,
    /// While others go without, a client has this long to move the bytes that the node holds for it, or is closed. A
    /// cursor may then lie unused for as long, and a transaction may wait as long in a queue for memory that stands still.
    pub hoarding_timeout: Duration,
    /// A connection is closed once it has gone this long without a request to answer. Clients ask for it, and send
    /// heartbeats to suit.
    pub idle_timeout: Option<Duration>,
    /// Open cursors, continuous queries and data streamers on one connection.
    pub max_cursors: usize,
    /// Open transactions on one connection.
    pub max_transactions: usize,
    /// Requests of one connection that may wait for locks without counting as in flight.
    pub max_lock_waits: usize,
    /// How long a stopping server waits for the requests in flight, and how long those of a client that has stopped
    /// sending may wait for locks.
    pub drain_timeout: Duration,
}

impl Default for ThinConfig {
    fn default() -> Self {
        Self {
            max_connections: 10_000,
            buffer_bytes: 1 << 30,
            transaction_bytes: 1 << 29,
            handshake_timeout: Duration::from_secs(10),
            // Room for a conditional replace of the largest entry, which carries two values.
            max_request_bytes: 2 * firesteel_grid::MAX_ENTRY_BYTES,
            max_requests_in_flight: 1024,
            max_bytes_in_flight: 16 << 20,
            max_unsent_bytes: 1 << 20,
            stall_timeout: Duration::from_secs(60),
            hoarding_timeout: Duration::from_secs(5),
            idle_timeout: None,
            // These two are Ignite's defaults.
            max_cursors: 128,
            max_transactions: 100,
            max_lock_waits: 4096,
            drain_timeout: Duration::from_secs(3),
        }
    }
}
