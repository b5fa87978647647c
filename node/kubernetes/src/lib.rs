//! Discovery through the Kubernetes API.
