//! One node's copies of partitions.
