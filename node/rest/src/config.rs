//! The settings and limits of the HTTP port.

use std::time::Duration;

/// What one client, or all of them together, may ask of a node.
#[derive(Clone, Debug)]
pub struct RestConfig {
    /// What `clustername` answers.
    pub cluster_name: String,
    /// Names of this node that a request over loopback may use, beside addresses and local names.
    pub host_names: Vec<String>,
    /// A further connection takes the place of the one that has been idle longest. A small `buffer_bytes` lowers it.
    pub max_connections: usize,
    /// The most that requests, replies and cursors hold together, beyond the 8 KiB that each request always may.
    /// Cursors have a quarter of it, and the body of one request may take an eighth.
    pub buffer_bytes: usize,
    /// A client has this long to send a request's head, again for its body, and again to take the reply and begin
    /// the next request.
    pub client_timeout: Duration,
    /// The same for a client that holds memory while others go without.
    pub hoarding_timeout: Duration,
    /// Open cursors on the node.
    pub max_cursors: usize,
    /// A cursor that lies unused for this long is closed.
    pub cursor_timeout: Duration,
    /// How long a stopping server waits for the requests in flight.
    pub drain_timeout: Duration,
}

impl Default for RestConfig {
    fn default() -> Self {
        Self {
            cluster_name: String::new(),
            host_names: Vec::new(),
            max_connections: 10_000,
            buffer_bytes: 1 << 30,
            client_timeout: Duration::from_secs(30),
            hoarding_timeout: Duration::from_secs(5),
            max_cursors: 1024,
            // Ignite's default.
            cursor_timeout: Duration::from_secs(600),
            drain_timeout: Duration::from_secs(3),
        }
    }
}

impl RestConfig {
    pub(crate) fn cursor_bytes(&self) -> usize {
        self.buffer_bytes / 4
    }

    /// A body is held up to three times over: as it came, as text and as binary values.
    pub(crate) fn max_body_bytes(&self) -> usize {
        (self.buffer_bytes / 8).min(firesteel_grid::MAX_ENTRY_BYTES)
    }
}
