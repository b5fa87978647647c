//! What connectors ask of SQL, and what they get.
