//! The types, operators and functions of Ignite's SQL, on Arrow.
