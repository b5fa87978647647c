//! How much a file may ask for. Within these, time and memory grow no faster than the file.

/// Of the file and all that it imports. Generated files take about 10 KiB for a table.
pub const MAX_TOTAL_BYTES: usize = 8 << 20;
/// The file, its imports and its files of properties.
pub const MAX_FILES: usize = 64;
/// Of elements, parents, references, placeholders and brackets, each by itself. Real files nest some 15 elements.
pub const MAX_DEPTH: usize = 64;
/// Of one element, its namespaces included; and the namespaces in force at one place.
pub const MAX_ATTRIBUTES: usize = 128;
/// Of one value, after its placeholders and expressions.
pub const MAX_TEXT_BYTES: usize = 64 << 10;
/// What the configuration may come to with every reference, parent and placeholder written out.
pub const MAX_EXPANDED_BYTES: usize = 64 << 20;
/// What each value, property and placeholder counts towards that, beside its text.
pub const STEP_BYTES: usize = 64;
