//! Bugs that the simulation switches on, to show that it would find them. Without its feature they are compiled out.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A primary answers before its backups have the write.
    AnswerEarly,
    /// Copies obey a deposed primary, and the metadata takes proposals that were overtaken.
    IgnoreEpoch,
    /// A new primary serves while the old one's lease lasts.
    SkipLeaseWait,
    /// A prepared part of a transaction whose coordinator is gone is rolled back, whatever was decided.
    ForgetDecision,
    /// A transaction commits although it has lost a lock, and what it read has changed.
    SkipValidation,
    /// A new copy of a partition is not given the events that listeners have yet to get.
    LeaveEventsBehind,
}

#[cfg(feature = "simulation")]
static PLANTED: std::sync::OnceLock<Bug> = std::sync::OnceLock::new();

/// Switches a bug on for the rest of the process.
///
/// # Panics
/// If one is on already.
#[cfg(feature = "simulation")]
pub fn plant(bug: Bug) {
    PLANTED.set(bug).expect("one bug at a time");
}

impl Bug {
    #[inline]
    pub fn is_planted(self) -> bool {
        #[cfg(feature = "simulation")]
        return PLANTED.get() == Some(&self);
        #[cfg(not(feature = "simulation"))]
        false
    }
}

#[cfg(feature = "simulation")]
static PATHS: std::sync::Mutex<std::collections::BTreeMap<&str, u64>> =
    std::sync::Mutex::new(std::collections::BTreeMap::new());

/// Counts a rare path, so that the simulation can show that it gets there.
#[inline]
pub fn reached(_path: &'static str) {
    #[cfg(feature = "simulation")]
    if let Ok(mut paths) = PATHS.lock() {
        *paths.entry(_path).or_default() += 1;
    }
}

/// How often each has been [`reached`].
#[cfg(feature = "simulation")]
pub fn paths() -> std::collections::BTreeMap<&'static str, u64> {
    PATHS.lock().map(|paths| paths.clone()).unwrap_or_default()
}
