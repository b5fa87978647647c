//! Finding the name that somebody meant.

/// The Jaro-Winkler similarity from which an unknown name is taken for a misspelling.
const MISSPELLING_SIMILARITY: f64 = 0.8;
/// Nothing longer is a misspelling, and comparing it would take long.
const MAX_MISSPELT_BYTES: usize = 256;

/// A word without what differs between camelCase, kebab-case and SNAKE_CASE.
pub fn fold(word: &str) -> String {
    word.trim().replace(['-', '_'], "").to_lowercase()
}

/// The name that `unknown` misspells, or else one that it contains, as Ignite's `cacheMode` does `mode`.
pub fn nearest<'a>(unknown: &str, names: &[&'a str]) -> Option<&'a str> {
    let unknown = Some(fold(unknown)).filter(|unknown| unknown.len() <= MAX_MISSPELT_BYTES)?;
    let similarities = names.iter().map(|name| (strsim::jaro_winkler(&unknown, &fold(name)), *name));
    let misspelt =
        similarities.filter(|(score, _)| *score >= MISSPELLING_SIMILARITY).max_by(|a, b| a.0.total_cmp(&b.0));
    misspelt.map(|(_, name)| name).or_else(|| names.iter().copied().find(|name| unknown.contains(&fold(name))))
}
