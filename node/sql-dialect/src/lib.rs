//! Ignite's SQL, parsed.
