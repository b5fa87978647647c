//! The metadata group, discovery, peer links and leases.
