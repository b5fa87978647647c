//! Multicast packets, registrations in S3, and the founding record in Kubernetes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    firesteel_discovery::fuzz::packet(bytes);
    firesteel_discovery::fuzz::registration(bytes);
    firesteel_kubernetes::fuzz::record(bytes);
});
