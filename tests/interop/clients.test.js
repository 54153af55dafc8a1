// The transactions of ioredis and node-redis.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const Redis = require("ioredis");
const { createClient, WatchError } = require("redis");
const { Server, patience } = require("./server");

const CLIENTS = 4;
const ROUNDS = 25;
const NUMBERS = [...Array(CLIENTS * ROUNDS).keys()];

function ioredis(server) {
  const db = new Redis(server.address);
  server.beforeClose(() => db.disconnect());
  return db;
}

const nodeRedis = (RESP) => ({
  async connect(server) {
    const db = await createClient({ socket: server.address, RESP }).connect();
    server.beforeClose(() => db.destroy());
    return db;
  },
  commits: (multi) =>
    multi.exec().then(
      () => true,
      (error) => (error instanceof WatchError ? false : Promise.reject(error)),
    ),
});

const libraries = {
  ioredis: { connect: ioredis, commits: async (multi) => (await multi.exec()) !== null },
  "node-redis with RESP2": nodeRedis(2),
  "node-redis with RESP3": nodeRedis(3),
};

for (const [name, { connect, commits }] of Object.entries(libraries)) {
  // Each client repeats `attempt` until it has succeeded ROUNDS times.
  async function concurrently(server, attempt) {
    const client = async () => {
      const db = await connect(server);
      for (let done = 0; done < ROUNDS; ) if (await attempt(db)) done++;
    };
    await Promise.all(Array.from({ length: CLIENTS }, client));
  }

  test(`${name}: check-and-set loses no update`, patience, async (t) => {
    const server = await Server.start(t);
    await concurrently(server, async (db) => {
      await db.watch("counter");
      const value = Number(await db.get("counter"));
      return commits(db.multi().set("counter", String(value + 1)));
    });
    assert.equal(await ioredis(server).get("counter"), String(NUMBERS.length));
  });

  test(`${name}: each lowest member is popped once, in order`, patience, async (t) => {
    const server = await Server.start(t);
    const observer = ioredis(server);
    await observer.zadd("queue", ...NUMBERS.flatMap((n) => [n, n]));
    await concurrently(server, async (db) => {
      await db.watch("queue");
      const [lowest] = await (db.zrange ?? db.zRange).call(db, "queue", 0, 0);
      const multi = db.multi();
      (multi.zrem ?? multi.zRem).call(multi, "queue", lowest);
      (multi.rpush ?? multi.rPush).call(multi, "popped", lowest);
      return commits(multi);
    });
    assert.deepEqual(await observer.lrange("popped", 0, -1), NUMBERS.map(String));
  });
}

test("ioredis: an atomic transaction rolls back", patience, async (t) => {
  const db = ioredis(await Server.start(t));
  await db.set("key", "old");
  const connection = await db.client("ID");
  const failed = db.multi().call("TX.ATOMIC").set("key", "new").lpush("key", "item").exec();
  await assert.rejects(failed, { name: "ReplyError", message: /^EXECABORT .* command 3 \(lpush\)/ });
  assert.deepEqual([await db.get("key"), await db.client("ID")], ["old", connection]);
});

test("ioredis: a guarded durable transfer commits once", patience, async (t) => {
  const db = ioredis(await Server.start(t));
  const transfer = () =>
    db
      .multi()
      .call("TX.DURABLE")
      .call("TX.REQUIRE", "GE", 100, "GET", "a")
      .decrby("a", 100)
      .incrby("b", 100)
      .exec();
  await db.set("a", 150);
  assert.deepEqual(await transfer(), ["OK", "OK", 50, 100].map((reply) => [null, reply]));
  await assert.rejects(transfer(), { name: "ReplyError", message: /CONDITION not met/ });
  assert.deepEqual(await db.mget("a", "b"), ["50", "100"]);
});
