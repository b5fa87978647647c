//! The property test of a decoder whose seeds are in this project. The decoder's crate includes this file by its path.

use std::fs;
use std::path::Path;

const ROUNDS: usize = 2000;

/// Checks that `decode` accepts each seed whose name starts with `prefix`, and gives it damaged copies of them, the
/// same on every run. It is for `decode` to panic if it finds something wrong.
pub fn check(target: &str, prefix: &str, decode: fn(&[u8]) -> bool) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../e2e/fuzz/seeds").join(target);
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.file_name().unwrap().to_string_lossy().starts_with(prefix));
    paths.sort();
    let seeds: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    for (path, seed) in paths.iter().zip(&seeds) {
        assert!(decode(seed), "{} is no longer accepted", path.display());
    }

    let mut state = 27_u64;
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % bound
    };
    let mut refused = 0;
    for _ in 0..ROUNDS {
        let mut bytes = seeds[below(seeds.len())].clone();
        for _ in 0..=below(3) {
            let (at, other) = (below(bytes.len() + 1), &seeds[below(seeds.len())]);
            let from = below(other.len());
            let (removed, added) = match below(5) {
                0 => (1, vec![below(256) as u8]),
                1 => (4, [0, -1, i32::MAX, i32::MIN][below(4)].to_le_bytes().to_vec()),
                2 => (0, vec![b'9'; below(24)]),
                3 => (below(bytes.len() + 1), Vec::new()),
                _ => (below(16), other[from..other.len().min(from + below(32))].to_vec()),
            };
            bytes.splice(at..bytes.len().min(at + removed), added);
        }
        refused += usize::from(!decode(&bytes));
    }
    assert!((1..ROUNDS).contains(&refused), "{refused} of {ROUNDS} damaged inputs were refused");
}
