//! Which turns are worth a Kubernetes event. Waiting is not: it shows in the conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Client, Resource};
use tracing::{info, warn};

use crate::report::Report;
use crate::resource::{IgniteCluster, IgniteClusterStatus, Phase};
use crate::step::{Data, Step};

/// The API server refuses a longer note.
const MAX_NOTE_BYTES: usize = 1024;

/// For a step that was carried out.
pub fn of_step(step: &Step) -> Event {
    let kind = match step {
        Step::Reform(_) | Step::Stop { data: Data::Lost, .. } => EventType::Warning,
        _ => EventType::Normal,
    };
    event(kind, step.reason(), &step.to_string())
}

/// For a status that was written in place of `old`.
pub fn of_report(old: Option<&IgniteClusterStatus>, report: &Report) -> Vec<Event> {
    let losses = report.new_losses.iter();
    let mut events: Vec<_> = losses.map(|loss| event(EventType::Warning, "DataLost", &loss.message)).collect();
    let is_new = |new: &&Condition| {
        let same = |old: &Condition| (&old.type_, &old.status, &old.reason) == (&new.type_, &new.status, &new.reason);
        !old.is_some_and(|old| old.conditions.iter().any(same))
    };
    for condition in report.status.conditions.iter().filter(is_new) {
        let needs_a_person = report.status.phase == Phase::Blocked || condition.reason == "StepFailed";
        let (kind, reason) = match (condition.type_.as_str(), condition.status.as_str()) {
            ("Ready", "True") => (EventType::Normal, "Ready"),
            ("Ready", _) if needs_a_person => (EventType::Warning, condition.reason.as_str()),
            ("Degraded", "True") => (EventType::Warning, "Degraded"),
            _ => continue,
        };
        events.push(event(kind, reason, &condition.message));
    }
    events
}

fn event(type_: EventType, reason: &str, note: &str) -> Event {
    let note = note[..note.floor_char_boundary(MAX_NOTE_BYTES)].to_owned();
    Event { type_, reason: reason.to_owned(), note: Some(note), action: "Reconcile".into(), secondary: None }
}

/// Also logs the event. One that cannot be published is dropped, since status is the record that lasts.
pub async fn publish(client: &Client, cluster: &IgniteCluster, event: Event) {
    let note = event.note.as_deref().unwrap_or_default();
    match event.type_ {
        EventType::Normal => info!(reason = event.reason, "{note}"),
        EventType::Warning => warn!(reason = event.reason, "{note}"),
    }
    // A recorder folds events with the same reason into the first one, and their notes would be lost.
    let recorder = Recorder::new(client.clone(), "firesteel-operator".into());
    if let Err(error) = recorder.publish(&event, &cluster.object_ref(&())).await {
        warn!(%error, "cannot publish an event");
    }
}
