//! Decides whether a history of transactions on append-only lists is strictly serializable.
//!
//! Each item is appended once, so the final lists give the order of all appends, and each read
//! shows which appends came before it. The history is strictly serializable if these orders,
//! together with the order in real time, form no cycle.

use std::collections::HashMap;

pub type Lists = HashMap<u32, Vec<u64>>;

#[derive(Clone)]
pub enum Operation {
    Append(u32, u64),
    Read(u32, Vec<u64>),
}

#[derive(Clone)]
pub struct Record {
    /// `start` and `end` are readings of a logical clock that all clients share.
    pub start: usize,
    pub end: usize,
    pub operations: Vec<Operation>,
    /// `None` if the client was killed before it could know.
    pub committed: Option<bool>,
}

pub fn check(history: &[Record], lists: &Lists) -> Result<(), String> {
    let places: HashMap<u64, (u32, usize)> = lists
        .iter()
        .flat_map(|(key, list)| (0..).zip(list).map(|(place, item)| (*item, (*key, place))))
        .collect();
    let mut writers = HashMap::new();
    for (index, record) in history.iter().enumerate() {
        let mut ran = record.committed;
        for operation in &record.operations {
            let Operation::Append(key, item) = operation else { continue };
            let is_there = places.get(item).is_some_and(|(found, _)| found == key);
            if *ran.get_or_insert(is_there) != is_there {
                return Err(format!("transaction {index} is not all or nothing"));
            }
            writers.extend(is_there.then_some((*item, index)));
        }
    }
    if writers.len() != lists.values().map(Vec::len).sum::<usize>() {
        return Err("an item is there twice, or came from nowhere".into());
    }

    // The graph has a node for each transaction, then one for each moment of the clock. An edge
    // leads from each moment to the next.
    let (moment, last) =
        (|time| history.len() + time, history.iter().map(|it| it.end).max().unwrap_or(0));
    let mut edges: Vec<(usize, usize)> =
        (0..last).map(|time| (moment(time), moment(time + 1))).collect();
    edges.extend(
        lists
            .values()
            .flat_map(|list| list.windows(2))
            .map(|pair| (writers[&pair[0]], writers[&pair[1]])),
    );
    for (index, record) in history.iter().enumerate() {
        edges.push((moment(record.start), index));
        if record.committed != Some(true) {
            continue;
        }
        edges.push((index, moment(record.end)));
        for operation in &record.operations {
            let Operation::Read(key, seen) = operation else { continue };
            let unseen = lists.get(key).map_or(&[][..], Vec::as_slice).strip_prefix(&seen[..]);
            let unseen = unseen.ok_or(format!("transaction {index} read what never was"))?;
            edges.extend(seen.last().map(|item| (writers[item], index)));
            edges.extend(unseen.first().map(|item| (index, writers[item])));
        }
    }
    if has_cycle(moment(last) + 1, edges) { Err("no serial order fits".into()) } else { Ok(()) }
}

fn has_cycle(nodes: usize, edges: Vec<(usize, usize)>) -> bool {
    let (mut next, mut waits) = (vec![Vec::new(); nodes], vec![0; nodes]);
    for (from, to) in edges.into_iter().filter(|(from, to)| from != to) {
        next[from].push(to);
        waits[to] += 1;
    }
    let mut ready: Vec<usize> = (0..nodes).filter(|node| waits[*node] == 0).collect();
    while let Some(node) = ready.pop() {
        for to in &next[node] {
            waits[*to] -= 1;
            ready.extend((waits[*to] == 0).then_some(*to));
        }
    }
    waits.iter().any(|count| *count > 0)
}
