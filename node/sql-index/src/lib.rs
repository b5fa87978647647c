//! Indexes, and the look-ups that need no plan.
