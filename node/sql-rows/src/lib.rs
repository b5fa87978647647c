//! Tables, and their rows in entries.
