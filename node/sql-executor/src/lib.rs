//! Running a logical plan across the nodes.
