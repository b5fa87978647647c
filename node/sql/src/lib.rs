//! SQL over the grid.
