//! Discovery through the Kubernetes API.
//!
//! A node finds its peers by watching the EndpointSlices of a headless Service. It needs the API server only to join:
//! while that is down the last list stands, and members know each other from their own metadata.
//!
//! # Founding exactly once
//!
//! A memory-only cluster ends with its last member and must then be founded again, so "has one ever been founded?" is
//! the wrong question. The right one is "can a member still be running?", and a ConfigMap with the Service's name, the
//! *record*, answers it:
//!
//! 1. Once the Service lists its pod, a node **enrols** the pod in the record. Until then it is told no address and
//!    cannot join. So the record names every pod that may hold a member, however stale anybody's watch is.
//! 2. A node that finds no member reads the record, lists the slices afresh, and accounts for each enrolled pod. One
//!    that is still listed must itself say that it has no cluster; silence and refusal prove nothing, for any length
//!    of time. One that was deleted must refuse connections, or stay silent for longer than a kubelet takes to kill it.
//! 3. The process that claimed the last founding must not be among those that answered: it may be about to act.
//! 4. Pods answer at different moments, so one could join just after its answer while the last member dies just
//!    before its own. Two rounds in a row must therefore hear from the same processes. Between those rounds there was
//!    a moment with no member at all.
//! 5. The node writes its **claim** by compare-and-set on the record as read, which fails if a pod has enrolled or
//!    claimed since. If it then dies before founding, steps 2 to 4 let another go ahead.
//!
//! # Retained volumes
//!
//! A persistent cluster outlives its members, and the record too if the resource is deleted and made again. A node
//! whose volume holds one never gets this far, and once it listens no other node does. But a pod whose volume is slow
//! to attach is in no slice. So the operator names, under the ConfigMap's key `volumes`, every pod that has a volume,
//! and each of those must answer that it has no cluster. When all volumes have been lost they all do, and the pods
//! found anew by themselves.
//!
//! One assumption remains, the one that StatefulSets make too: whoever force-deletes a pod on an unreachable machine
//! vouches that the machine is off.

mod api;
mod discovery;
mod endpoints;
mod error;
mod founding;
#[doc(hidden)]
pub mod fuzz;
mod record;

pub use discovery::KubernetesDiscovery;
pub use error::Error;
