//! Keyspace events, each with its name and the `notify-keyspace-events` class that enables it.

macro_rules! events {
    ($($class:ident { $($event:ident = $name:literal,)* })*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum EventClass {
            $($class,)*
        }

        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Event {
            /// A change that watchers of the key see, but that is never published.
            Silent,
            $($($event,)*)*
        }

        impl Event {
            /// The name that subscribers receive.
            #[inline]
            pub fn name(self) -> &'static str {
                match self {
                    Self::Silent => "",
                    $($(Self::$event => $name,)*)*
                }
            }

            /// Returns `None` for [`Self::Silent`].
            #[inline]
            pub fn class(self) -> Option<EventClass> {
                match self {
                    Self::Silent => None,
                    $($(Self::$event)|* => Some(EventClass::$class),)*
                }
            }
        }
    };
}

events! {
    Generic {
        Del = "del",
        Expire = "expire",
        Persist = "persist",
        Restore = "restore",
        RenameFrom = "rename_from",
        RenameTo = "rename_to",
        CopyTo = "copy_to",
        MoveFrom = "move_from",
        MoveTo = "move_to",
        Loaded = "loaded",
    }
    String {
        Set = "set",
        Setrange = "setrange",
        Setbit = "setbit",
        Append = "append",
        Incrby = "incrby",
        Incrbyfloat = "incrbyfloat",
        Pfadd = "pfadd",
    }
    List {
        Lpush = "lpush",
        Rpush = "rpush",
        Lpop = "lpop",
        Rpop = "rpop",
        Linsert = "linsert",
        Lset = "lset",
        Lrem = "lrem",
        Ltrim = "ltrim",
        Sortstore = "sortstore",
    }
    Set {
        Sadd = "sadd",
        Srem = "srem",
        Spop = "spop",
        Sinterstore = "sinterstore",
        Sunionstore = "sunionstore",
        Sdiffstore = "sdiffstore",
    }
    Hash {
        Hset = "hset",
        Hdel = "hdel",
        Hincrby = "hincrby",
        Hincrbyfloat = "hincrbyfloat",
        Hexpire = "hexpire",
        Hpersist = "hpersist",
        Hexpired = "hexpired",
    }
    Zset {
        Zadd = "zadd",
        Zincr = "zincr",
        Zrem = "zrem",
        Zpopmin = "zpopmin",
        Zpopmax = "zpopmax",
        Zremrangebyrank = "zremrangebyrank",
        Zremrangebyscore = "zremrangebyscore",
        Zremrangebylex = "zremrangebylex",
        Zrangestore = "zrangestore",
        Zunionstore = "zunionstore",
        Zinterstore = "zinterstore",
        Zdiffstore = "zdiffstore",
        Geosearchstore = "geosearchstore",
        Georadiusstore = "georadiusstore",
    }
    Stream {
        Xadd = "xadd",
        Xdel = "xdel",
        Xtrim = "xtrim",
        Xsetid = "xsetid",
        XgroupCreate = "xgroup-create",
        XgroupSetid = "xgroup-setid",
        XgroupDestroy = "xgroup-destroy",
        XgroupCreateconsumer = "xgroup-createconsumer",
        XgroupDelconsumer = "xgroup-delconsumer",
    }
    Expired {
        Expired = "expired",
    }
    Evicted {
        Evicted = "evicted",
    }
    New {
        New = "new",
    }
    KeyMiss {
        Keymiss = "keymiss",
    }
}
