//! Cache operations, routed to their primaries.
