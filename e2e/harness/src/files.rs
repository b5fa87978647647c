//! A node's files as an administrator sees them, with no knowledge of their formats.

use std::{
    fs, io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

/// A running node may remove a file or a folder between our listing it and our looking at it.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Every file in the folder and below it.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut entries: Vec<_> = fs::read_dir(folder).with_context(|| format!("listing {}", folder.display()))?.collect();
    let mut files = Vec::new();
    while let Some(entry) = entries.pop() {
        let path = entry?.path();
        if path.is_dir() {
            entries.extend(unless_gone(fs::read_dir(path))?.into_iter().flatten());
        } else {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}

/// The space that the folder's files take, as `du` counts it.
pub fn disk_use(folder: &Path) -> Result<u64> {
    const BLOCK_BYTES: u64 = 512;
    let blocks = |file| Ok(unless_gone(fs::metadata(file))?.map_or(0, |metadata| metadata.blocks()));
    Ok(list(folder)?.into_iter().map(blocks).sum::<Result<u64>>()? * BLOCK_BYTES)
}

pub fn copy(from: &Path, to: &Path) -> Result<()> {
    for file in list(from)? {
        let target = to.join(file.strip_prefix(from)?);
        fs::create_dir_all(target.parent().context("a file has no folder")?)?;
        fs::copy(&file, target)?;
    }
    Ok(())
}

/// The files that hold these bytes, each with the offset at which they first do.
pub fn find(folder: &Path, bytes: &[u8]) -> Result<Vec<(PathBuf, u64)>> {
    let mut found = Vec::new();
    for file in list(folder)? {
        let content = unless_gone(fs::read(&file))?.unwrap_or_default();
        found.extend(memchr::memmem::find(&content, bytes).map(|offset| (file, offset as u64)));
    }
    Ok(found)
}

pub fn flip_bit(file: &Path, offset: u64) -> Result<()> {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(file)?, [0]);
    file.read_exact_at(&mut byte, offset)?;
    Ok(file.write_all_at(&[byte[0] ^ 0x10], offset)?)
}
