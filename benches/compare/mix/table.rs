//! The kinds of work in the mix. `template.rs` explains the placeholders.

pub struct Work {
    pub name: &'static str,
    /// How many operations a turn has. Each turn should take a peer about 50 ms.
    pub operations: usize,
    pub operation: &'static str,
    /// How many keys there are, and the commands that run once for each before the measurement.
    pub keys: usize,
    pub setup: &'static str,
    /// How many operations a connection has in flight.
    pub depth: usize,
    pub script: &'static str,
    /// How many clients listen on the channel `news`. Each gets one message an operation.
    pub subscribers: usize,
}

/// A number of keys, and the commands that make each.
type Data = (usize, &'static str);

const fn work(name: &'static str, operations: usize, data: Data, operation: &'static str) -> Work {
    let (keys, setup) = data;
    Work { name, operations, operation, keys, setup, depth: 16, script: "", subscribers: 0 }
}

impl Work {
    const fn depth(self, depth: usize) -> Self {
        Self { depth, ..self }
    }

    const fn script(self, script: &'static str) -> Self {
        Self { script, ..self }
    }

    const fn subscribers(self, subscribers: usize) -> Self {
        Self { subscribers, ..self }
    }
}

const fn absent(keys: usize) -> Data {
    (keys, "")
}

const CACHE: Data = (50_000, "SET cache:{k} {v100}");
const PAGES: Data = (500, "SET page:{k} {v16384}");
const MEGABYTES: Data = (8, "SET blob:{k} {v1048576}");
const LONG_KEYS: Data = (
    50_000,
    "SET app:production:eu-west-1:tenant:acme-corporation:views:products:detail:locale:en-GB:currency:EUR:v2:{k} {v100}",
);
const SESSIONS: Data = (10_000, "HSET session:{k} [10 field{i} {v20}]");
const LARGE_HASH: Data = (100_000, "HSET users user:{k} {v32}");
const TIMELINES: Data = (1000, "RPUSH feed:{k} [200 {v40}]");
const INTEGER_SETS: Data = (2000, "SADD ids:{k} [100 {r1000}]");
const TAG_SETS: Data = (100, "SADD tag:{k} [500 item:{r5000}]");
const LARGE_SET: Data = (100_000, "SADD seen user:{k}");
const LEADERBOARD: Data = (100_000, "ZADD board {r1000000} player:{k}");
const SMALL_BOARDS: Data = (2000, "ZADD top:{k} [50 {f1000} player:{i}]");
const EVENTS: Data = (50_000, "XADD events {n}-1 type click user {r100000} page {v30}");
const WORK_QUEUES: Data = (super::CONNECTIONS, "XGROUP CREATE jobs:{k} workers $ MKSTREAM");
const PLACES: Data = (20_000, "GEOADD places {place} place:{k}");
const DENSE_COUNTS: Data = (16, "PFADD visitors:{k} [8000 {v12}]");

const UPDATE_JSON: &str = "local order = cjson.decode(redis.call('GET', KEYS[1])) \
    order.version = order.version + 1 \
    order.status = ARGV[1] \
    return redis.call('SET', KEYS[1], cjson.encode(order))";
const TOKEN_BUCKET: &str = "local rate, capacity, now = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]) \
    local bucket = redis.call('HMGET', KEYS[1], 'tokens', 'time') \
    local tokens, last = tonumber(bucket[1]) or capacity, tonumber(bucket[2]) or now \
    tokens = math.min(capacity, tokens + math.max(0, now - last) * rate / 1000) \
    local allowed = tokens >= 1 \
    if allowed then tokens = tokens - 1 end \
    redis.call('HSET', KEYS[1], 'tokens', tokens, 'time', now) \
    redis.call('EXPIRE', KEYS[1], 600) \
    return {allowed and 1 or 0, math.floor(tokens)}";
const RELEASE_LOCK: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0";
const MOVE_DUE_JOBS: &str = "local due = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, 10) \
    for _, id in ipairs(due) do redis.call('HSET', KEYS[3], id, 'waiting:' .. ARGV[1]) end \
    redis.call('ZREM', KEYS[1], unpack(due)) \
    redis.call('RPUSH', KEYS[2], unpack(due)) \
    redis.call('LTRIM', KEYS[2], -50, -1) \
    return due";

/// The work that has a bar of its own in the chart.
#[rustfmt::skip]
pub const CHARTED: &[Work] = &[
    work("GET of 16 KB", 6000, PAGES, "GET page:{k}"),
    work("GET of 1 MB", 120, MEGABYTES, "GET blob:{k}").depth(2),
    work("SET of 16 KB", 4000, PAGES, "SET page:{k} {v16384}"),
    work("MGET of 50", 2500, CACHE, "MGET [50 cache:{o}]"),
    work("MSET of 20", 3000, CACHE, "MSET [20 cache:{o} {v100}]"),
    work("APPEND", 30_000, absent(5000), "APPEND log:{k} {v40}"),
    work("BITCOUNT of 1 MB", 600, MEGABYTES, "BITCOUNT blob:{k}"),
    work("BITOP of 1 MB", 200, MEGABYTES, "BITOP AND both blob:{k} blob:{o}").depth(2),
    work("PFADD", 40_000, DENSE_COUNTS, "PFADD visitors:{k} user:{n}"),
    work("PFCOUNT of two keys", 1500, DENSE_COUNTS, "PFCOUNT visitors:{k} visitors:{o}"),
    work("SISMEMBER on 100 integers", 40_000, INTEGER_SETS, "SISMEMBER ids:{k} {r1000}"),
    work("SUNIONSTORE of 500 and 500", 300, TAG_SETS, "SUNIONSTORE union tag:{k} tag:{o}"),
    work("SORT of 200 with LIMIT", 1500, (500, "RPUSH ids:{k} [200 {r100000}]"), "SORT ids:{k} LIMIT 0 10"),
    work("GEOSEARCH", 1000, PLACES, "GEOSEARCH places FROMLONLAT {place} BYRADIUS 1 km ASC COUNT 10 WITHDIST"),
    work("script on 1 KB of JSON", 1200, (2000, "SET order:{k} {json}"), "EVALSHA {sha} 1 order:{k} paid").script(UPDATE_JSON),
    work("SET of 1 MB", 100, MEGABYTES, "SET blob:{k} {v1048576}").depth(2),
    work("INFO", 1500, absent(1), "INFO").depth(1),
];

#[rustfmt::skip]
pub const OTHERS: &[Work] = &[
    work("GET of 100 bytes", 40_000, CACHE, "GET cache:{k}"),
    work("GET with a long key", 30_000, LONG_KEYS, "GET app:production:eu-west-1:tenant:acme-corporation:views:products:detail:locale:en-GB:currency:EUR:v2:{k}"),
    work("SET of 1 KB with expiry", 20_000, (20_000, "SET cache:{k} {v1000} EX 600"), "SET cache:{k} {v1000} EX 600"),
    work("DUMP of 16 KB", 800, PAGES, "DUMP page:{k}"),
    work("PFADD and PFCOUNT on a sparse key", 8000, (2000, "PFADD page:{k} [200 {v12}]"), "PFADD page:{k} user:{n};PFCOUNT page:{k}"),
    work("EXISTS, TTL and EXPIRE", 15_000, CACHE, "EXISTS cache:{k};TTL cache:{k};EXPIRE cache:{k} 600"),
    work("SET and UNLINK", 20_000, CACHE, "SET temporary:{n} {v100};UNLINK temporary:{n}"),
    work("SCAN of 100 with MATCH", 2500, CACHE, "SCAN 0 MATCH cache:*7 COUNT 100"),
    work("INCR and EXPIRE in MULTI", 15_000, absent(20_000), "MULTI;INCR hits:{k};EXPIRE hits:{k} 600;EXEC"),
    work("INCRBYFLOAT", 20_000, absent(20_000), "INCRBYFLOAT total:{k} {r100}.25"),
    work("SETBIT and GETBIT", 20_000, (16, "SETBIT active:{k} 8000000 1"), "SETBIT active:{k} {r8000000} 1;GETBIT active:{o} {r8000000}"),
    work("BITFIELD", 25_000, absent(1000), "BITFIELD counts:{k} OVERFLOW SAT INCRBY u16 #{r500} 1 GET u16 #{r500}"),

    work("HSET of 10 fields, with EXPIRE", 8000, SESSIONS, "HSET session:{k} [10 field{i} {v20}];EXPIRE session:{k} 600"),
    work("HGETALL of 10 fields", 20_000, SESSIONS, "HGETALL session:{k}"),
    work("HMGET of 3 fields", 30_000, SESSIONS, "HMGET session:{k} [3 field{r10}]"),
    work("HINCRBY", 30_000, absent(5000), "HINCRBY stats:{k} metric{r20} 1"),
    work("HGET and HSET on a large hash", 15_000, LARGE_HASH, "HGET users user:{k};HSET users user:{o} {v32}"),
    work("HGETALL of 1,000 fields", 400, (50, "HSET table:{k} [1000 field{i} {v20}]"), "HGETALL table:{k}"),
    work("HSCAN of 100", 2500, LARGE_HASH, "HSCAN users 0 COUNT 100"),

    work("queue of LPUSH, LMOVE and LREM", 12_000, absent(1), "LPUSH queue:{c} job:{n};LMOVE queue:{c} active:{c} RIGHT LEFT;LREM active:{c} 1 job:{n}"),
    work("RPUSH and BLPOP of 500 bytes", 15_000, (16, "RPUSH queue:{k} [1000 {v500}]"), "RPUSH queue:{k} {v500};BLPOP queue:{k} 1"),
    work("LPUSH and LTRIM", 15_000, TIMELINES, "LPUSH feed:{k} {v40};LTRIM feed:{k} 0 199"),
    work("LRANGE of 100", 5000, TIMELINES, "LRANGE feed:{k} 0 99"),
    work("LINDEX on a long list", 15_000, (500, "RPUSH log [100 {v12}]"), "LINDEX log {r50000}"),

    work("SADD and SREM on a large set", 20_000, LARGE_SET, "SADD seen user:{k};SREM seen user:{o}"),
    work("SMEMBERS of 100 integers", 5000, INTEGER_SETS, "SMEMBERS ids:{k}"),
    work("SINTER of 500 and 500", 1200, TAG_SETS, "SINTER tag:{k} tag:{o}"),
    work("SINTER of 100 integers and 100", 8000, INTEGER_SETS, "SINTER ids:{k} ids:{o}"),
    work("SMISMEMBER of 20 integers", 12_000, INTEGER_SETS, "SMISMEMBER ids:{k} [20 {r1000}]"),
    work("SRANDMEMBER of 10", 10_000, LARGE_SET, "SRANDMEMBER seen 10"),

    work("ZINCRBY on a large board", 12_000, LEADERBOARD, "ZINCRBY board {r1000} player:{k}"),
    work("ZREVRANK and ZSCORE", 12_000, LEADERBOARD, "ZREVRANK board player:{k};ZSCORE board player:{k}"),
    work("ZRANGE of 100 by score", 2000, LEADERBOARD, "ZRANGE board {r900000} +inf BYSCORE LIMIT 0 100 WITHSCORES"),
    work("ZADD of doubles", 12_000, SMALL_BOARDS, "ZADD top:{k} {f1000} player:{r50}"),
    work("ZREVRANGE of 10 doubles", 8000, SMALL_BOARDS, "ZREVRANGE top:{k} 0 9 WITHSCORES"),
    work("ZADD and ZPOPMIN", 12_000, LEADERBOARD, "ZADD board {r1000000} job:{n};ZPOPMIN board"),
    work("ZUNIONSTORE of 50 and 50", 1200, SMALL_BOARDS, "ZUNIONSTORE sum 2 top:{k} top:{o}"),
    work("sliding window in MULTI", 8000, absent(500), "MULTI;ZREMRANGEBYSCORE window:{k} 0 {n};ZADD window:{k} {n}.5 request:{n};ZCARD window:{k};EXPIRE window:{k} 600;EXEC"),

    work("XADD with MAXLEN", 20_000, absent(16), "XADD log:{k} MAXLEN ~ 1000 * level info user {r100000} text {v60}"),
    work("XRANGE of 50", 2000, EVENTS, "XRANGE events {r49000} + COUNT 50"),
    work("XADD, XREADGROUP and XACK", 8000, WORK_QUEUES, "XADD jobs:{c} {n}-1 task {v100};XREADGROUP GROUP workers me COUNT 1 STREAMS jobs:{c} >;XACK jobs:{c} workers {n}-1"),
    work("PUBLISH to 10 subscribers", 10_000, absent(1), "PUBLISH news {v100}").subscribers(10),
    work("GEOADD and GEODIST", 8000, PLACES, "GEOADD places {place} place:{k};GEODIST places place:{k} place:{o}"),

    work("script of a token bucket", 5000, absent(5000), "EVALSHA {sha} 1 bucket:{k} 0.7 100 {n}").script(TOKEN_BUCKET),
    work("script that releases a lock", 10_000, absent(1), "SET lock:{n} owner:{n} NX PX 30000;EVALSHA {sha} 1 lock:{n} owner:{n}").script(RELEASE_LOCK),
    work("script that moves 10 due jobs", 1500, absent(1), "ZADD delayed:{c} [10 {n} job:{i}];EVALSHA {sha} 3 delayed:{c} ready:{c} states:{c} {n}").script(MOVE_DUE_JOBS),
];
