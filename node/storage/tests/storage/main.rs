//! Storage through its public interface.

mod damage;
mod folders;
mod memory;
mod model;
mod space;
mod support;
mod threads;
