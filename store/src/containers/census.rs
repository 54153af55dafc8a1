//! Counts marked positions page by page, so that the nth can be found without visiting them all.

use super::paged::PAGE;

/// Pages per block.
const BLOCK: usize = 256;

#[derive(Clone, Default)]
pub struct Census {
    pages: Vec<u32>,
    blocks: Vec<u32>,
    /// How many positions are marked, and how many pages have any.
    pub len: usize,
    pub used_pages: usize,
}

impl Census {
    pub fn add(&mut self, position: usize) {
        let page = position / PAGE;
        if page >= self.pages.len() {
            self.pages.resize(page + 1, 0);
            self.blocks.resize(page / BLOCK + 1, 0);
        }
        self.used_pages += usize::from(self.pages[page] == 0);
        self.pages[page] += 1;
        self.blocks[page / BLOCK] += 1;
        self.len += 1;
    }

    pub fn remove(&mut self, position: usize) {
        let page = position / PAGE;
        self.len -= 1;
        self.blocks[page / BLOCK] -= 1;
        self.pages[page] -= 1;
        self.used_pages -= usize::from(self.pages[page] == 0);
    }

    /// Returns where the page of the `nth` marked position starts, and which of that page's it is.
    pub fn locate(&self, mut nth: usize) -> Option<(usize, usize)> {
        let mut holds_it = |count: &u32| {
            let rest = nth.checked_sub(*count as usize);
            nth = rest.unwrap_or(nth);
            rest.is_none()
        };
        let first = BLOCK * self.blocks.iter().position(&mut holds_it)?;
        let page = first + self.pages[first..].iter().position(holds_it)?;
        Some((page * PAGE, nth))
    }
}
