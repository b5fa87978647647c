//! The Kubernetes operator for Firesteel.
