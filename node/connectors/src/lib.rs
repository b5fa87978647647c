//! Ignite's client protocols: decode, call the grid, encode.
