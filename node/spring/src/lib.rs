//! Ignite's Spring XML, translated into a node's settings.
