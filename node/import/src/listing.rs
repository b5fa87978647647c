//! The result of a query of the source.

use firesteel_binary::{Reader, code};

use crate::Trouble;

/// Far more than the system views of any cluster hold.
const MAX_BYTES: usize = 256 << 20;

/// Cells are found by their column's name, since the system views differ from release to release.
#[derive(Default)]
pub(crate) struct Listing {
    pub names: Vec<String>,
    cells: Vec<Vec<u8>>,
    bytes: usize,
}

impl Listing {
    /// From the first reply, up to its page.
    pub fn begin(reply: &mut Reader) -> Result<Self, Trouble> {
        Ok(Self { names: crate::replies::names(reply)?, ..Self::default() })
    }

    /// Returns whether there is another page.
    pub fn add_page(&mut self, reply: &mut Reader) -> Result<bool, Trouble> {
        let cells = reply.count()?.saturating_mul(self.names.len());
        for _ in 0..cells {
            let cell = reply.value()?;
            self.bytes += cell.len() + size_of::<Vec<u8>>();
            self.cells.push(cell.to_vec());
        }
        let more = reply.bool()?;
        if self.bytes > MAX_BYTES || (more && cells == 0) {
            return Err(Trouble::Unreadable(format!("a system view does not end within {MAX_BYTES} bytes")));
        }
        Ok(more)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.cells.chunks(self.names.len().max(1)).map(|cells| Row { names: &self.names, cells })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    names: &'a [String],
    cells: &'a [Vec<u8>],
}

impl<'a> Row<'a> {
    pub fn cell(self, name: &str) -> Option<&'a [u8]> {
        Some(self.cells.get(self.names.iter().position(|it| it == name)?)?)
    }

    pub fn text(self, name: &str) -> Option<&'a str> {
        Reader::new(self.cell(name)?).string().ok()
    }

    pub fn int(self, name: &str) -> Option<i32> {
        Reader::new(self.cell(name)?.strip_prefix(&[code::INT])?).i32().ok()
    }

    pub fn flag(self, name: &str) -> Option<bool> {
        Reader::new(self.cell(name)?.strip_prefix(&[code::BOOL])?).bool().ok()
    }
}
