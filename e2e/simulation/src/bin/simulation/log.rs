//! The nodes' logs and the simulator's own, on one timeline.
//!
//! Turning them on must not change the run. The usual subscriber makes hash maps, each of which advances the generator
//! that seeds the nodes' own; this one makes none.

use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::{clock, host};

/// Prints Firesteel's events down to that level on standard error, and at `trace` those of its libraries too.
pub fn start(level: Level) {
    tracing::subscriber::set_global_default(Timeline(level)).expect("the log is started once");
}

/// The true time and the node that is running, if any.
pub fn whereabouts() -> String {
    let node = host::CURRENT.get().map_or_else(|| "--".into(), |current| format!("n{}", current.machine));
    format!("{:10.6} {node}", clock::now().as_secs_f64())
}

struct Timeline(Level);

impl Subscriber for Timeline {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let is_ours = metadata.target().starts_with("firesteel");
        metadata.is_event() && (self.0 == Level::TRACE || is_ours && *metadata.level() <= self.0)
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = format!("{} {:5}", whereabouts(), event.metadata().level());
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        eprintln!("{line}");
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
