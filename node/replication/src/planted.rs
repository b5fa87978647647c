//! Bugs that the simulation switches on, to show that it would find them. Without its feature they are compiled out.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A primary answers before its backups have the write.
    AnswerEarly,
    /// Copies obey a deposed primary, and the metadata takes proposals that were overtaken.
    IgnoreEpoch,
    /// A new primary serves while the old one's lease lasts.
    SkipLeaseWait,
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
