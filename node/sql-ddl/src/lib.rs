//! Creating, altering and dropping tables and indexes.
