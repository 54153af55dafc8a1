//! A vector split into copy-on-write pages. Growing it moves no items, and cloning it copies none.

use std::mem;
use std::ops::{Index, IndexMut};

use triomphe::Arc;

pub(super) const PAGE: usize = 256;

#[derive(Clone)]
pub struct PagedVec<T> {
    pages: Vec<Arc<Vec<T>>>,
    len: usize,
}

impl<T> Default for PagedVec<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), len: 0 }
    }
}

impl<T: Clone> PagedVec<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, item: T) {
        if self.len.is_multiple_of(PAGE) {
            // The first page grows by doubling, which keeps small collections small.
            self.pages.push(Arc::new(Vec::with_capacity(self.len.min(PAGE))));
        }
        Arc::make_mut(&mut self.pages[self.len / PAGE]).push(item);
        self.len += 1;
    }

    /// Appends copies of `item` up to `len`. The pages that they fill are one shared page.
    pub fn grow(&mut self, len: usize, item: T) {
        let mut full_page = None;
        while self.len < len {
            if self.len.is_multiple_of(PAGE) && len - self.len >= PAGE {
                let page = full_page.get_or_insert_with(|| Arc::new(vec![item.clone(); PAGE]));
                self.pages.push(Arc::clone(page));
                self.len += PAGE;
            } else {
                self.push(item.clone());
            }
        }
    }

    /// Returns the items from `index` to the end of its page.
    #[inline]
    pub fn rest_of_page(&self, index: usize) -> &[T] {
        &self.pages[index / PAGE][index % PAGE..]
    }

    /// Removes the item at `index` and moves the last one into its place.
    pub fn swap_remove(&mut self, index: usize) -> T {
        self.len -= 1;
        let last = Arc::make_mut(&mut self.pages[self.len / PAGE]).remove(self.len % PAGE);
        if self.len.is_multiple_of(PAGE) {
            self.pages.pop();
        }
        if index == self.len { last } else { mem::replace(&mut self[index], last) }
    }

    /// Yields the pages one by one, so that the caller can free each page after reading it.
    pub fn into_pages(self) -> impl Iterator<Item = Arc<Vec<T>>> {
        self.pages.into_iter()
    }
}

impl<T> Index<usize> for PagedVec<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.pages[index / PAGE][index % PAGE]
    }
}

impl<T: Clone> IndexMut<usize> for PagedVec<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut Arc::make_mut(&mut self.pages[index / PAGE])[index % PAGE]
    }
}
