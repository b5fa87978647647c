//! Plans queries over tables in memory, and runs them.

mod errors;
mod generator;
mod naive;
mod queries;
mod random;
mod rig;
mod subqueries;
