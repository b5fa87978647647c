//! An in-memory data grid for Apache Ignite 2.x clients.
