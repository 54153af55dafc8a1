//! An ordered set that also finds items by rank: a B+ tree whose branches count their items.

use std::cmp::Ordering;
use std::mem;
use std::ops::{Index, Range};

use smallvec::SmallVec;
use triomphe::Arc;

use super::{allocation, prefetch};

const MAX_WIDTH: usize = 64;
const MIN_WIDTH: usize = 16;

#[derive(Clone)]
pub struct RankTree<T> {
    root: TreeNode<T>,
    len: usize,
}

#[derive(Clone)]
enum TreeNode<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone)]
struct Child<T> {
    first: T,
    len: usize,
    node: Arc<TreeNode<T>>,
}

impl<T> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: TreeNode::Leaf(Vec::new()), len: 0 }
    }
}

impl<T: Ord + Clone> RankTree<T> {
    /// Adds an item, which must not be present already.
    pub fn insert(&mut self, item: T) {
        self.insert_by(item.clone(), |held| held.cmp(&item));
    }

    pub fn remove(&mut self, item: &T) -> Option<T> {
        self.remove_by(|held| held.cmp(item))
    }
}

/// The methods named `_by` are for items that cannot compare themselves. `order` compares a held
/// item with the one in question, as in `binary_search_by`.
impl<T: Clone> RankTree<T> {
    /// Builds a tree from items that are in order.
    pub fn from_sorted(items: impl ExactSizeIterator<Item = T>) -> Self {
        let len = items.len();
        let mut nodes: Vec<TreeNode<T>> = evenly_split(items).map(TreeNode::Leaf).collect();
        while nodes.len() > 1 {
            nodes = evenly_split(nodes.into_iter().map(Child::new)).map(TreeNode::Branch).collect();
        }
        Self { root: nodes.pop().unwrap_or(TreeNode::Leaf(Vec::new())), len }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert_by(&mut self, item: T, order: impl Fn(&T) -> Ordering) {
        self.root.insert(item, &order);
        self.len += 1;
        if self.root.width() > MAX_WIDTH {
            let right = self.root.split();
            let left = mem::replace(&mut self.root, TreeNode::Leaf(Vec::new()));
            self.root = TreeNode::Branch(vec![Child::new(left), Child::new(right)]);
        }
    }

    /// Puts `item` in the place of one that is in the tree, and sorts the same.
    pub fn replace_by(&mut self, item: T, order: impl Fn(&T) -> Ordering) {
        let mut node = &mut self.root;
        loop {
            match node {
                TreeNode::Leaf(items) => {
                    let at = items.partition_point(|held| order(held).is_lt());
                    return items[at] = item;
                }
                TreeNode::Branch(children) => {
                    let at = Child::index_for(children, &order);
                    if order(&children[at].first).is_eq() {
                        children[at].first = item.clone();
                    }
                    node = Arc::make_mut(&mut children[at].node);
                }
            }
        }
    }

    pub fn remove_by(&mut self, order: impl Fn(&T) -> Ordering) -> Option<T> {
        let (removed, _) = self.root.remove(&order)?;
        self.len -= 1;
        self.drop_lone_root();
        Some(removed)
    }

    /// Removes the items whose ranks are in `ranks`, which must all exist.
    pub fn remove_range(&mut self, mut ranks: Range<usize>) {
        self.len -= ranks.len();
        while !ranks.is_empty() {
            ranks.end -= self.root.remove_run(ranks.start, ranks.len());
            self.drop_lone_root();
        }
    }

    fn drop_lone_root(&mut self) {
        if let TreeNode::Branch(children) = &self.root
            && let [only] = &children[..]
        {
            self.root = TreeNode::clone(&only.node);
        }
    }

    /// Like [`Self::replace_by`] for many pairs of an old item and a new one, in one walk of the tree.
    /// The pairs must be in order. `order` is given only old items.
    pub fn replace_sorted(&mut self, pairs: &[(T, T)], order: impl Fn(&T, &T) -> Ordering)
    where
        T: PartialEq,
    {
        self.root.replace_sorted(pairs, &order);
    }

    /// Returns the rank of the first item for which `before` is false.
    pub fn partition_point(&self, before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                TreeNode::Leaf(items) => return rank + items.partition_point(&before),
                TreeNode::Branch(children) => {
                    let at = children[1..].partition_point(|child| before(&child.first));
                    rank += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// Iterates over the items whose ranks are in `ranks`, which must all exist.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, T, fn(&[T])> {
        self.range_with(ranks, |_| {})
    }

    /// Like [`Self::range`], and shows `preview` each run of items before it yields them.
    pub fn range_with<P: Fn(&[T])>(&self, ranks: Range<usize>, preview: P) -> Iter<'_, T, P> {
        debug_assert!(ranks.is_empty() || ranks.end <= self.len);
        Iter { root: &self.root, ranks, front: &[], back: &[], preview }
    }
}

impl<T: Clone> Index<usize> for RankTree<T> {
    type Output = T;

    fn index(&self, rank: usize) -> &T {
        let (leaf, at) = self.root.leaf_at(rank);
        &leaf[at]
    }
}

/// Splits items into the fewest nodes that hold them, of equal widths.
fn evenly_split<U>(mut items: impl ExactSizeIterator<Item = U>) -> impl Iterator<Item = Vec<U>> {
    (1..=items.len().div_ceil(MAX_WIDTH)).rev().map(move |nodes_left| {
        let width = items.len().div_ceil(nodes_left);
        items.by_ref().take(width).collect()
    })
}

impl<T: Clone> Child<T> {
    /// Returns the index of the child in which an item is or belongs.
    #[inline]
    fn index_for(children: &[Self], order: &impl Fn(&T) -> Ordering) -> usize {
        children[1..].partition_point(|child| order(&child.first).is_le())
    }

    /// Returns the index of the child that holds `rank`, and the rank within that child.
    #[inline]
    fn locate(children: &[Self], mut rank: usize) -> (usize, usize) {
        let mut at = 0;
        while rank >= children[at].len {
            rank -= children[at].len;
            at += 1;
        }
        (at, rank)
    }

    fn new(node: TreeNode<T>) -> Self {
        let len = match &node {
            TreeNode::Leaf(items) => items.len(),
            TreeNode::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), len, node: Arc::new(node) }
    }
}

impl<T: Clone> TreeNode<T> {
    fn width(&self) -> usize {
        match self {
            TreeNode::Leaf(items) => items.len(),
            TreeNode::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> &T {
        match self {
            TreeNode::Leaf(items) => &items[0],
            TreeNode::Branch(children) => &children[0].first,
        }
    }

    fn insert(&mut self, item: T, order: &impl Fn(&T) -> Ordering) {
        match self {
            TreeNode::Leaf(items) => {
                // A leaf grows by one size class of the allocator.
                if items.len() == items.capacity() {
                    let filled = allocation(size_of::<T>() * (items.len() + 1)) / size_of::<T>();
                    items.reserve_exact(filled - items.len());
                }
                items.insert(items.partition_point(|held| order(held).is_lt()), item);
            }
            TreeNode::Branch(children) => {
                let at = Child::index_for(children, order);
                let child = &mut children[at];
                if at == 0 && order(&child.first).is_gt() {
                    child.first = item.clone();
                }
                child.len += 1;
                Arc::make_mut(&mut child.node).insert(item, order);
                Self::split_if_wide(children, at);
            }
        }
    }

    /// Returns the removed item, and whether it was this node's first.
    fn remove(&mut self, order: &impl Fn(&T) -> Ordering) -> Option<(T, bool)> {
        match self {
            TreeNode::Leaf(items) => {
                let at = items.binary_search_by(order).ok()?;
                Some((items.remove(at), at == 0))
            }
            TreeNode::Branch(children) => {
                let at = Child::index_for(children, order);
                let child = &mut children[at];
                let (removed, was_first) = Arc::make_mut(&mut child.node).remove(order)?;
                child.len -= 1;
                if was_first {
                    child.first = child.node.first().clone();
                }
                if child.node.width() < MIN_WIDTH {
                    Self::merge(children, at.saturating_sub(1));
                }
                Some((removed, was_first && at == 0))
            }
        }
    }

    fn replace_sorted(&mut self, mut pairs: &[(T, T)], order: &impl Fn(&T, &T) -> Ordering)
    where
        T: PartialEq,
    {
        match self {
            TreeNode::Leaf(items) => {
                let mut items = items.iter_mut();
                for (old, new) in pairs {
                    if let Some(held) = items.find(|held| *held == old) {
                        held.clone_from(new);
                    }
                }
            }
            TreeNode::Branch(children) => {
                // Deal the pairs out first, so that the children are prefetched together.
                let mut shares = SmallVec::<[_; MAX_WIDTH]>::new();
                while let [(first, _), ..] = pairs {
                    let at = Child::index_for(children, &|held| order(held, first));
                    let is_in_child = |(old, _): &&(T, T)| {
                        children.get(at + 1).is_none_or(|next| order(old, &next.first).is_lt())
                    };
                    let (share, rest) =
                        pairs.split_at(pairs.iter().take_while(is_in_child).count());
                    prefetch(&*children[at].node);
                    shares.push((at, share));
                    pairs = rest;
                }
                for (index, &(at, share)) in shares.iter().enumerate() {
                    if let Some((next, _)) = shares.get(index + 2)
                        && let TreeNode::Leaf(items) = &*children[*next].node
                    {
                        items.iter().step_by(5).for_each(prefetch);
                    }
                    let (child, (old, new)) = (&mut children[at], &share[0]);
                    if child.first == *old {
                        child.first = new.clone();
                    }
                    Arc::make_mut(&mut child.node).replace_sorted(share, order);
                }
            }
        }
    }

    /// Removes up to `count` items from `rank` to the end of its leaf, and returns how many.
    fn remove_run(&mut self, rank: usize, count: usize) -> usize {
        match self {
            TreeNode::Leaf(items) => items.drain(rank..items.len().min(rank + count)).len(),
            TreeNode::Branch(children) => {
                let (mut at, rank) = Child::locate(children, rank);
                let removed = Arc::make_mut(&mut children[at].node).remove_run(rank, count);
                children[at].len -= removed;
                if children[at].node.width() < MIN_WIDTH {
                    at = at.saturating_sub(1);
                    Self::merge(children, at);
                }
                children[at].first = children[at].node.first().clone();
                removed
            }
        }
    }

    /// Moves the upper half into a new node.
    fn split(&mut self) -> Self {
        fn upper_half<U>(all: &mut Vec<U>) -> Vec<U> {
            let upper = all.split_off(all.len() / 2);
            all.shrink_to_fit();
            upper
        }
        match self {
            TreeNode::Leaf(items) => TreeNode::Leaf(upper_half(items)),
            TreeNode::Branch(children) => TreeNode::Branch(upper_half(children)),
        }
    }

    fn split_if_wide(children: &mut Vec<Child<T>>, at: usize) {
        if children[at].node.width() > MAX_WIDTH {
            let right = Child::new(Arc::make_mut(&mut children[at].node).split());
            children[at].len -= right.len;
            children.insert(at + 1, right);
        }
    }

    /// Merges the child at `left` with its right sibling.
    fn merge(children: &mut Vec<Child<T>>, left: usize) {
        let right = children.remove(left + 1);
        children[left].len += right.len;
        match (Arc::make_mut(&mut children[left].node), Arc::unwrap_or_clone(right.node)) {
            (TreeNode::Leaf(items), TreeNode::Leaf(more)) => items.extend(more),
            (TreeNode::Branch(items), TreeNode::Branch(more)) => items.extend(more),
            _ => unreachable!("siblings are at the same depth"),
        }
        Self::split_if_wide(children, left);
    }

    /// Returns the leaf that holds `rank`, and the item's index in that leaf.
    fn leaf_at(&self, rank: usize) -> (&[T], usize) {
        match self {
            TreeNode::Leaf(items) => (items, rank),
            TreeNode::Branch(children) => {
                let (at, rank) = Child::locate(children, rank);
                children[at].node.leaf_at(rank)
            }
        }
    }
}

pub struct Iter<'a, T, P> {
    root: &'a TreeNode<T>,
    ranks: Range<usize>,
    /// The items not yet yielded from the current leaf at each end.
    front: &'a [T],
    back: &'a [T],
    preview: P,
}

impl<'a, T: Clone, P: Fn(&[T])> Iterator for Iter<'a, T, P> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, at) = self.root.leaf_at(rank);
            self.front = &leaf[at..leaf.len().min(at + 1 + self.ranks.len())];
            (self.preview)(self.front);
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<'a, T: Clone, P: Fn(&[T])> DoubleEndedIterator for Iter<'a, T, P> {
    fn next_back(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, at) = self.root.leaf_at(rank);
            self.back = &leaf[at.saturating_sub(self.ranks.len())..=at];
            (self.preview)(self.back);
        }
        self.back.split_off_last()
    }
}

impl<T: Clone, P: Fn(&[T])> ExactSizeIterator for Iter<'_, T, P> {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_an_ordered_set_as_it_grows_and_empties() {
        let mut rng = fastrand::Rng::with_seed(5);
        let (mut ranked, mut model) = (RankTree::default(), BTreeSet::new());
        for step in 0..120_000 {
            let item = rng.u32(..12_000);
            if step < 40_000 && rng.u8(..4) > 0 {
                if model.insert(item) {
                    ranked.insert(item);
                }
            } else {
                assert_eq!(ranked.remove(&item), model.take(&item));
            }
            if step % 7000 == 0 {
                ranked = RankTree::from_sorted(model.iter().copied());
            }
            if step % 1500 == 0 {
                let rank = ranked.partition_point(|held| *held < item);
                assert!(ranked.range(0..rank).rev().eq(model.range(..item).rev()));
                assert!(ranked.range(rank..model.len()).eq(model.range(item..)));
            }
        }
    }

    #[test]
    fn after_a_range_is_removed_each_item_is_found_at_its_rank() {
        let mut rng = fastrand::Rng::with_seed(6);
        for len in [1, 64, 65, 700, 9000] {
            let mut model: Vec<u32> = (0..len).collect();
            let mut ranked = RankTree::default();
            model.iter().for_each(|item| ranked.insert(*item));
            while !model.is_empty() {
                let count = rng.usize(1..=model.len()).min(1 << rng.u8(..13));
                let last_start = model.len() - count;
                let start = [0, last_start, rng.usize(..=last_start)][rng.usize(..3)];
                let clone = (ranked.clone(), model.clone());
                ranked.remove_range(start..start + count);
                model.drain(start..start + count);
                for (ranked, model) in [(&ranked, &model), (&clone.0, &clone.1)] {
                    assert!(ranked.range(0..ranked.len()).eq(model));
                }
                for (rank, item) in model.iter().enumerate() {
                    assert_eq!(ranked.partition_point(|held| held < item), rank);
                    ranked.replace_by(*item, |held| held.cmp(item));
                }
                assert!(ranked.range(0..model.len()).eq(&model));
            }
        }
    }
}
