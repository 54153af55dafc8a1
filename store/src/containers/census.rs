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

    /// Returns true if every position of this page is marked.
    #[inline]
    pub fn is_full(&self, page: usize) -> bool {
        self.pages.get(page).is_some_and(|count| *count as usize == PAGE)
    }

    /// Returns where the page of the `nth` marked position starts, and which of that page's it is.
    pub fn locate(&self, nth: usize) -> Option<(usize, usize)> {
        let mut rest = nth;
        let first = BLOCK * find(&mut rest, self.blocks.iter().copied())?;
        let page = first + find(&mut rest, self.pages[first..].iter().copied())?;
        Some((page * PAGE, rest))
    }

    /// Like [`Self::locate`], for the positions that are not marked. They are taken from those that
    /// `within` counts, which must include every marked one, or else from all positions.
    pub fn locate_unmarked(&self, within: Option<&Self>, nth: usize) -> Option<(usize, usize)> {
        let at = |counts: &[u32], index: usize| counts.get(index).copied().unwrap_or(0);
        let blocks = (0..within.map_or(usize::MAX, |within| within.blocks.len())).map(|block| {
            let all = within.map_or((BLOCK * PAGE) as u32, |within| within.blocks[block]);
            all - at(&self.blocks, block)
        });
        let mut rest = nth;
        let first = BLOCK * find(&mut rest, blocks)?;
        let pages = (first..first + BLOCK).map(|page| {
            within.map_or(PAGE as u32, |within| at(&within.pages, page)) - at(&self.pages, page)
        });
        let page = first + find(&mut rest, pages)?;
        Some((page * PAGE, rest))
    }
}

/// Returns the index of the count that covers `nth`, and subtracts the earlier counts from `nth`.
fn find(nth: &mut usize, mut counts: impl Iterator<Item = u32>) -> Option<usize> {
    counts.position(|count| {
        let rest = nth.checked_sub(count as usize);
        *nth = rest.unwrap_or(*nth);
        rest.is_none()
    })
}
