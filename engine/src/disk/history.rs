//! Where the data has come from. It is kept with the data, as aux fields of each snapshot.

use tuttidb_store::rdb::Snapshot;

/// The name of an aux field that marks a snapshot as a copy of a group's data. It holds the group's id.
pub const MEMBER_NOTE: &str = "tuttidb-member";

/// The kind of server that takes the writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Author {
    #[default]
    Unknown,
    Group(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub author: Author,
}

impl History {
    pub fn add_to(&self, snapshot: &mut Snapshot) {
        if let Author::Group(id) = self.author {
            snapshot.aux_fields.push((MEMBER_NOTE, format!("{id:016x}")));
        }
    }
}
