//! What a snapshot says of itself, in the aux fields at its start.

use std::io;
use std::path::Path;

use tuttidb_proto::parse_int;
use tuttidb_store::rdb::{Input, Item, Reader};

use super::Storage;
use super::history::MEMBER_NOTE;
use crate::settings::Settings;

/// The name of the field that marks a file of SAVE, whose writer keeps a list of its snapshots.
pub const LISTED_NOTE: &str = "tuttidb-listed";
/// The name of the field that marks a backup, which no server has in its own directory.
pub const BACKUP_NOTE: &str = "tuttidb-backup";

#[derive(Default)]
pub struct Notes {
    /// When it was taken, in seconds since 1970.
    pub taken_at: Option<i64>,
    pub is_by_tuttidb: bool,
    pub is_listed: bool,
    pub is_backup: bool,
    pub is_aof_base: bool,
    /// Set if it is a copy of a group's data, to that group's id. Release 0.1 recorded no id.
    pub group: Option<Option<u64>>,
}

impl Notes {
    /// A file that is not a snapshot has none.
    pub fn read(storage: &dyn Storage, path: &Path) -> io::Result<Self> {
        let (mut input, mut notes) = (Input::new(storage.read(path)?), Self::default());
        let Ok(mut reader) = Reader::new(&mut input, Settings::default().limits()) else {
            return Ok(notes);
        };
        while let Ok(Some(Item::Aux { name, value })) = reader.next(&mut input) {
            match str::from_utf8(&name).unwrap_or_default() {
                "ctime" => notes.taken_at = parse_int(&value),
                "tuttidb-ver" => notes.is_by_tuttidb = true,
                "aof-base" => notes.is_aof_base = *value == *b"1",
                LISTED_NOTE => notes.is_listed = true,
                BACKUP_NOTE => notes.is_backup = true,
                MEMBER_NOTE => {
                    let id = str::from_utf8(&value).ok().filter(|id| id.len() == 16);
                    notes.group = Some(id.and_then(|id| u64::from_str_radix(id, 16).ok()));
                }
                _ => {}
            }
        }
        Ok(notes)
    }
}
