//! Redis's RDB format, for snapshots and for the payloads of DUMP and RESTORE.
//!
//! Every encoding up to Redis's version 14 and Valkey's version 80 is read. What is written has the
//! plainest encodings, and the lowest of Redis's versions that holds the data.

mod decode;
mod encode;
mod file;
mod hash;
mod input;
mod listpack;
mod lzf;
mod packed;
pub mod payload;
mod stream;
mod version;

pub use file::{Item, Reader, SHARD_FIELD, Snapshot};
pub use input::{Input, ReadError};

type Result<T = ()> = std::result::Result<T, ReadError>;

static CRC: crc::Crc<u64, crc::Table<16>> =
    crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);

/// The byte that starts each record: a value type, or an opcode from 243 up.
mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE_OLD: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_OLD: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_WITH_ACTIVE_TIMES: u8 = 21;
    /// Valkey's own types start here.
    pub const VALKEY_HASH_WITH_EXPIRIES: u8 = 22;
    pub const HASH_METADATA_PRE_GA: u8 = 22;
    pub const HASH_LISTPACK_EX_PRE_GA: u8 = 23;
    pub const HASH_METADATA: u8 = 24;
    pub const HASH_LISTPACK_EX: u8 = 25;
    pub const STREAM_WITH_IIDS: u8 = 26;
    pub const STREAM_WITH_RELEASED: u8 = 27;
    pub const ARRAY: u8 = 28;

    /// In Redis, what modules have attached to a key. In Valkey, a slot that is being imported.
    pub const KEY_META: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const LIBRARY_OLD: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DB_SIZE: u8 = 251;
    pub const EXPIRY_MILLIS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// Whether a whole file ends in the checksum of all that comes before.
pub fn has_valid_checksum(mut file: impl std::io::Read) -> std::io::Result<bool> {
    let (mut digest, mut buffer) = (CRC.digest(), vec![0; 64 << 10]);
    while let len @ 1.. = file.read(&mut buffer)? {
        digest.update(&buffer[..len]);
    }
    // This CRC of some bytes followed by their CRC is zero.
    Ok(digest.finalize() == 0)
}
