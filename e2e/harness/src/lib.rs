//! Tests and benchmarks that drive real processes.
