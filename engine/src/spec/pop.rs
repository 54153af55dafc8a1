//! Where a pop takes its items from. The engine needs that to requeue the items of a cancelled pop.

#[derive(Clone, Copy)]
pub enum Pop {
    List(ListEnd),
    /// The item goes from one end of the first key to one end of the second.
    Move {
        from: ListEnd,
        to: ListEnd,
    },
    Set,
    SortedSet,
}

#[derive(Clone, Copy)]
pub enum ListEnd {
    Left,
    Right,
    /// The word at this index says LEFT or RIGHT.
    Word(usize),
    /// The word after the last key does.
    WordAfterKeys,
}
