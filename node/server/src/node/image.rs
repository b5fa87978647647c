//! Letting go of the parts of the program's file that only the start has read.
//!
//! The loader reads ten megabytes of relocations once, and the code that configures a node never runs again. Whatever is
//! still used comes back from the page cache.

#![allow(unsafe_code)]

use std::ops::Range;

pub fn release_unchanged_pages() {
    #[cfg(target_os = "linux")]
    if let (Ok(maps), Ok(program)) = (std::fs::read_to_string("/proc/self/smaps"), std::env::current_exe()) {
        for range in unchanged_mappings(&maps, &program.to_string_lossy()) {
            // SAFETY: the mapping cannot be written and has no page of its own, so each reads the same from the file again.
            unsafe { nix::libc::madvise(range.start as *mut _, range.len(), nix::libc::MADV_DONTNEED) };
        }
    }
}

/// Relocated data is read-only too, but has anonymous pages, in memory or in swap.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
fn unchanged_mappings(smaps: &str, file: &str) -> Vec<Range<usize>> {
    let (mut found, mut mapping) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [range, "r--p" | "r-xp", ..] if line.ends_with(file) => {
                let address = |text| usize::from_str_radix(text, 16).ok();
                mapping = range.split_once('-').and_then(|(start, end)| Some(address(start)?..address(end)?));
            }
            ["Anonymous:" | "Swap:", size, ..] if size != "0" => mapping = None,
            // The kernel accounts for a private mapping that has ever been writable.
            ["VmFlags:", ref flags @ ..] => found.extend(mapping.take().filter(|_| !flags.contains(&"ac"))),
            _ => {}
        }
    }
    found
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_the_file_holds_is_let_go() {
        let mappings = [
            ("1000-2000 r-xp", "/bin/node", 0, 0),
            ("2000-3000 r--p", "/bin/node", 4, 0),
            ("3000-4000 r--p", "/bin/node", 0, 4),
            ("4000-5000 rw-p", "/bin/node", 0, 0),
            ("5000-6000 r--p", "/lib/libc", 0, 0),
        ];
        let smaps = mappings.map(|(head, file, own, swapped)| {
            format!("{head} 0 fe:00 7 {file}\nAnonymous: {own} kB\nSwap: {swapped} kB\nVmFlags: rd mr\n")
        });
        assert_eq!(super::unchanged_mappings(&smaps.concat(), "/bin/node"), vec![0x1000..0x2000; 1]);
    }
}
