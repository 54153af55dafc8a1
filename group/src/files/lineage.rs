//! The file `lineage`: which groups this member's group has replaced, and whether another has
//! replaced it.
//!
//! Members of two groups exchange their [`Standing`] when they meet. If both groups hold the same
//! data set, one of them *yields* and stops for good, so that the data never has two leaders.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};

use super::{read_small, save_small};
use crate::environment::Environment;

pub(super) const NAME: &str = "lineage";

/// Part of the file and wire formats.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    /// The groups that `group-recover` has replaced, each with the addresses of its members.
    pub replaced: BTreeMap<u64, BTreeSet<String>>,
    /// Set on a member that founded its group alone. It may have done so only because it had lost
    /// its place in another group.
    pub founding: Option<Founding>,
    /// Set once the group has been replaced itself.
    pub successor: Option<Successor>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Founding {
    /// The member's `group-address` at the time.
    pub address: String,
    pub had_data: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Successor {
    pub group: u64,
    /// The `group-address` of one of its members.
    pub address: String,
}

/// What a member tells a member of another group, to decide whether either must yield. Part of the
/// wire format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub group: u64,
    pub address: String,
    pub has_others: bool,
    /// The sender reaches a majority of its group's voters.
    pub has_majority: bool,
    /// The sender's group has a member at the receiver's address, as far as the sender can tell.
    pub lists_receiver: bool,
    pub lineage: Lineage,
}

impl Lineage {
    pub fn read(env: &Environment) -> io::Result<Self> {
        read_small(env, NAME).map(Option::unwrap_or_default)
    }

    pub fn save(&self, env: &Environment) -> io::Result<()> {
        save_small(env, NAME, self)
    }

    /// Adds what another member of the group knows. Returns whether any of it is new.
    pub fn merge(&mut self, other: &Self) -> bool {
        let before = self.clone();
        for (group, addresses) in &other.replaced {
            self.replaced.entry(*group).or_default().extend(addresses.iter().cloned());
        }
        self.successor = self.successor.take().or_else(|| other.successor.clone());
        *self != before
    }
}

impl Standing {
    /// Whether this group must stop, because the other has replaced it. Two groups never both
    /// yield.
    pub fn yields_to(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.lineage, &other.lineage);
        if theirs.replaced.contains_key(&self.group) {
            true
        } else if own.replaced.contains_key(&other.group) || theirs.successor.is_some() {
            false
        } else if own.replaced.keys().any(|group| theirs.replaced.contains_key(group)) {
            // Two survivors of one group were each recovered.
            own.successor.is_none()
                && (self.has_others, self.group) < (other.has_others, other.group)
        } else if self.lists_receiver {
            // A new group was founded at the address of one of our members, and has grown. Yield
            // only with a majority: without one, this member may just have missed the removal of
            // that address.
            self.has_majority && other.has_others && other.founding_here().is_some()
        } else {
            // The other group lists our address. If we founded ours with data, it may have replaced
            // theirs for good, so a member without a majority must not stop it.
            let is_outweighed = |founding: &Founding| other.has_majority || !founding.had_data;
            other.lists_receiver
                && !self.has_others
                && self.founding_here().is_some_and(is_outweighed)
        }
    }

    fn founding_here(&self) -> Option<&Founding> {
        self.lineage.founding.as_ref().filter(|founding| founding.address == self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn standing(group: u64, has_others: bool, replaced: &[u64]) -> Standing {
        let replaced = replaced.iter().map(|group| (*group, BTreeSet::new())).collect();
        Standing {
            group,
            address: String::new(),
            has_others,
            has_majority: true,
            lists_receiver: false,
            lineage: Lineage { replaced, ..Lineage::default() },
        }
    }

    fn loser(a: &Standing, b: &Standing) -> Option<u64> {
        assert!(!(a.yields_to(b) && b.yields_to(a)));
        [(a, b), (b, a)]
            .into_iter()
            .find(|(own, other)| own.yields_to(other))
            .map(|(own, _)| own.group)
    }

    #[test]
    fn a_group_ends_for_one_that_was_recovered_from_it_and_not_for_a_stranger() {
        let old = Standing { lists_receiver: true, ..standing(9, true, &[]) };
        assert_eq!(loser(&old, &standing(2, false, &[9])), Some(9));
        assert_eq!(loser(&standing(5, true, &[9]), &standing(2, false, &[9, 5])), Some(5));
        assert_eq!(loser(&old, &standing(2, false, &[])), None);
        assert_eq!(loser(&old, &standing(2, true, &[7])), None);
    }

    #[test]
    fn of_two_recoveries_the_one_that_has_grown_goes_on() {
        assert_eq!(loser(&standing(1, true, &[9]), &standing(2, false, &[9])), Some(2));
        assert_eq!(loser(&standing(1, false, &[9]), &standing(2, false, &[9])), Some(1));
    }

    #[test]
    fn a_group_that_was_begun_at_a_members_address_goes_on_only_once_it_has_grown() {
        let (mut old, mut new) = (standing(9, true, &[]), standing(2, true, &[]));
        new.lineage.founding = Some(Founding { address: String::new(), had_data: true });
        assert_eq!(loser(&old, &new), None);
        old.lists_receiver = true;
        assert_eq!(loser(&old, &new), Some(9));
        assert_eq!(loser(&old, &Standing { address: "moved:1".into(), ..new.clone() }), None);
        assert_eq!(loser(&Standing { has_majority: false, ..old.clone() }, &new), None);
        new.has_others = false;
        assert_eq!(loser(&old, &new), Some(2));
        old.has_majority = false;
        assert_eq!(loser(&old, &new), None);
        new.lineage.founding = Some(Founding { address: String::new(), had_data: false });
        assert_eq!(loser(&old, &new), Some(2));
    }
}
