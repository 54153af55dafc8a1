//! Reads and writes a whole RDB file: a header, records, and a checksum.

use std::io::{self, Write};

use super::encode::{Output, tag_of};
use super::{Input, ReadError, Result, decode, tag, version};
use crate::db::{FrozenKeyspace, Keyspace, Libraries, ShardRecord, Store, Usage, UsageClock};
use crate::log_privacy::show_key;
use crate::slots::SlotSet;
use crate::value::{Blob, Limits, Value};
use crate::{REDIS_VERSION, VERSION};

const MAGIC: &[u8] = b"REDIS";
const VALKEY_MAGIC: &[u8] = b"VALKEY";
/// The magic word, and the version in decimal digits.
const HEADER_LEN: usize = 9;
/// The AUX field that holds a [`ShardRecord`].
pub const SHARD_FIELD: &str = "tuttidb-shard";
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// The data at one point in time. It shares its pages with the store until they are written to.
#[derive(Clone)]
pub struct Snapshot {
    dbs: Vec<FrozenKeyspace>,
    libraries: Libraries,
    compresses: bool,
    /// Set if each key's LRU or LFU data is written. As in Redis, that depends on the eviction
    /// policy.
    usage_clock: Option<UsageClock>,
    /// The names and values of the header's AUX fields.
    pub aux_fields: Vec<(&'static str, String)>,
    /// Only a group's own snapshot has it. Any other may be loaded outside the cluster.
    pub shard_record: ShardRecord,
    /// The slots of other shards, and whether their keys are left out.
    foreign: SlotSet,
    omits_foreign: bool,
}

impl Snapshot {
    pub fn of(store: &Store, compresses: bool) -> Self {
        let aux_fields = vec![
            ("redis-ver", REDIS_VERSION.into()),
            ("tuttidb-ver", VERSION.into()),
            ("ctime", (store.now / 1000).to_string()),
        ];
        let dbs = store.dbs().iter().map(Keyspace::freeze).collect();
        let usage_clock =
            (store.lfu.is_some() || store.evicts_by_idle_time).then(|| store.usage_clock());
        let (libraries, foreign) = (store.libraries().clone(), store.slots.foreign.clone());
        Self {
            dbs,
            libraries,
            compresses,
            usage_clock,
            aux_fields,
            shard_record: None,
            foreign,
            omits_foreign: false,
        }
    }

    /// Leaves only the data that this shard serves, for a file that no log or stream continues.
    pub fn for_export(self) -> Self {
        Self { shard_record: None, omits_foreign: true, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.libraries.texts.is_empty() && self.dbs.iter().all(|keyspace| keyspace.len() == 0)
    }

    /// Removes the keys, and also the function libraries unless `keeps_functions` is true.
    pub fn drop_keys(&mut self, keeps_functions: bool) {
        self.dbs.clear();
        if !keeps_functions {
            self.libraries = Libraries::default();
        }
    }

    /// The lowest RDB version that holds the data. It looks at every value.
    pub fn version(&self) -> u16 {
        let needed = self.dbs.iter().flat_map(FrozenKeyspace::values).map(version::needed_by);
        needed.fold(version::OLDEST_WRITTEN, u16::max)
    }

    pub fn write(self, sink: &mut dyn Write) -> io::Result<()> {
        let mut output = Output::new(sink, self.compresses);
        output.raw(MAGIC);
        output.raw(format!("{:04}", self.version()).as_bytes());
        for (name, value) in &self.aux_fields {
            output.raw(&[tag::AUX]);
            output.string(name.as_bytes());
            output.string(value.as_bytes());
        }
        if let Some(record) = &self.shard_record {
            output.raw(&[tag::AUX]);
            output.string(SHARD_FIELD.as_bytes());
            output.string(record);
        }
        output.libraries(&self.libraries.texts);
        for (db, keyspace) in (0..).zip(self.dbs).filter(|(_, keyspace)| keyspace.len() > 0) {
            output.raw(&[tag::SELECT]);
            output.length(db);
            output.raw(&[tag::DB_SIZE]);
            output.length(keyspace.len() as u64);
            output.length(keyspace.volatile_len() as u64);
            keyspace.try_for_each(|entry, expiry| {
                if self.omits_foreign && self.foreign.contains_key(entry.key()) {
                    return Ok(());
                }
                if let Some(at) = expiry {
                    output.prefixed(tag::EXPIRY_MILLIS, &at.to_le_bytes());
                }
                match self.usage_clock.map(|usage_clock| usage_clock.read(entry)) {
                    None => {}
                    Some(Usage::Count(count)) => output.raw(&[tag::FREQUENCY, count]),
                    Some(Usage::IdleSeconds(idle)) => {
                        output.raw(&[tag::IDLE]);
                        output.length(idle);
                    }
                }
                output.raw(&[tag_of(&entry.value)]);
                output.string(entry.key());
                output.value(&entry.value);
                output.take_error()
            })?;
        }
        output.raw(&[tag::END]);
        output.finish()
    }
}

pub enum Item {
    Key {
        db: u64,
        key: Blob,
        value: Value,
        expiry: Option<i64>,
        usage: Option<Usage>,
    },
    /// The number of keys that the file declares for a database.
    Size {
        db: u64,
        keys: u64,
    },
    Library(Blob),
    Aux {
        name: Blob,
        value: Blob,
    },
}

/// Reads a snapshot item by item. The checksum comes last, so no item can be trusted until
/// [`Self::next`] has returned `Ok(None)`.
pub struct Reader {
    version: u16,
    db: u64,
    limits: Limits,
}

impl Reader {
    pub fn is_snapshot(input: &mut Input) -> io::Result<bool> {
        let start = input.peek(VALKEY_MAGIC.len())?;
        Ok(start.starts_with(MAGIC) || start.starts_with(VALKEY_MAGIC))
    }

    pub fn new(input: &mut Input, limits: Limits) -> Result<Self> {
        let header = input.take(HEADER_LEN)?;
        let digits = header.strip_prefix(MAGIC).or(header.strip_prefix(VALKEY_MAGIC));
        let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_digit));
        match digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
            None | Some(0) => Err(ReadError::Damaged("it does not start as a snapshot does")),
            Some(version)
                if version::is_readable(version)
                    && (version == version::OF_VALKEY) == header.starts_with(VALKEY_MAGIC) =>
            {
                Ok(Self { version, db: 0, limits })
            }
            Some(version) => Err(ReadError::Unsupported(format!(
                "it has RDB version {version}, and tuttidb reads Redis's up to {} and Valkey's {}",
                version::NEWEST_OF_REDIS,
                version::OF_VALKEY
            ))),
        }
    }

    pub fn next(&mut self, input: &mut Input) -> Result<Option<Item>> {
        let unsupported =
            |what: &str| ReadError::Unsupported(format!("tuttidb does not support {what}"));
        let (mut expiry, mut usage) = (None, None);
        loop {
            match input.byte()? {
                tag::END => return self.end(input).map(|()| None),
                tag::SELECT => self.db = input.length()?,
                tag::EXPIRY_MILLIS => expiry = Some(i64::from_le_bytes(input.array()?)),
                tag::EXPIRY_SECONDS => {
                    expiry = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                tag::IDLE => usage = Some(Usage::IdleSeconds(input.length()?)),
                tag::FREQUENCY => usage = Some(Usage::Count(input.byte()?)),
                tag::DB_SIZE => {
                    let (keys, _volatile) = (input.length()?, input.length()?);
                    return Ok(Some(Item::Size { db: self.db, keys }));
                }
                tag::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
                tag::AUX => {
                    return Ok(Some(Item::Aux { name: input.blob()?, value: input.blob()? }));
                }
                tag::LIBRARY => return Ok(Some(Item::Library(input.blob()?))),
                tag::LIBRARY_OLD => return Err(unsupported("functions from before Redis 7.0")),
                tag::MODULE_AUX => {
                    let name = decode::module_type(input)?;
                    return Err(unsupported(&format!("modules, and it has data of type '{name}'")));
                }
                tag::KEY_META if self.version == version::OF_VALKEY => {
                    return Err(unsupported("a cluster's slot that is being imported"));
                }
                tag::KEY_META => return Err(unsupported("keys with a module's metadata")),
                tag => {
                    let key = input.blob()?;
                    let value = decode::value(input, tag, self.version, &self.limits)
                        .map_err(|e| with_key_name(&key, e))?;
                    if let Some(fault) = input.corrected.take() {
                        tracing::warn!("key '{}' {fault}; its entries are loaded", show_key(&key));
                    }
                    return Ok(Some(Item::Key { db: self.db, key, value, expiry, usage }));
                }
            }
        }
    }

    fn end(&self, input: &mut Input) -> Result {
        let actual = input.take_checksum();
        if self.version < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(());
        }
        match u64::from_le_bytes(input.array()?) {
            // Redis writes this under `rdbchecksum no`.
            0 => Ok(()),
            stated if Some(stated) == actual => Ok(()),
            _ => Err(ReadError::Damaged("its checksum is wrong")),
        }
    }
}

fn with_key_name(key: &[u8], error: ReadError) -> ReadError {
    let ReadError::Unsupported(cause) = error else { return error };
    ReadError::Unsupported(format!("key '{}' {cause}", show_key(key)))
}
