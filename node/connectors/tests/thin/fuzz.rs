use firesteel_connectors::fuzz;

#[path = "../../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_handshakes_are_answered_truthfully() {
    mutations::check("handshake", "", fuzz::handshake);
}

#[test]
fn damaged_requests_get_one_reply_and_leave_no_memory_taken() {
    mutations::check("thin", "request-", fuzz::request);
}

#[test]
fn damaged_streams_of_requests_get_whole_frames_and_leave_no_memory_taken() {
    mutations::check("thin", "connection-", fuzz::connection);
}

#[test]
fn damaged_jdbc_requests_get_whole_frames_and_leave_no_memory_taken() {
    mutations::check("jdbc", "", fuzz::jdbc);
}
