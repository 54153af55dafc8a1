// Sends transfers to a group through ioredis's Sentinel client, for test_group.py.
// Usage: teller.js plain|failoverDetector SENTINEL_PORT...
// It prints the same lines as teller.py, and ends in the same way.

const Redis = require("ioredis");

async function transfer(db, number) {
  for (;;) {
    const multi = db.multi().call("TX.ONCE", `transfer:${number}`, 3600);
    try {
      return (await multi.decrby("a", 1).incrby("b", 1).exec()).at(-1)[1];
    } catch (error) {
      if (error instanceof Redis.ReplyError) throw error;
    }
  }
}

async function main(mode, ...ports) {
  const sentinels = ports.map((port) => ({ host: "127.0.0.1", port: Number(port) }));
  // Without the timeout, ioredis would wait for ever for a frozen Sentinel.
  const detector = { failoverDetector: true, sentinelCommandTimeout: 1000 };
  const db = new Redis({ sentinels, name: "main", ...(mode === "failoverDetector" && detector) });
  // Without a listener, ioredis prints each connection error.
  db.on("error", () => {});
  db.on("failoverSubscribed", () => console.log("subscribed"));
  let isDone = false;
  process.on("SIGTERM", () => (isDone = true));
  for (let number = 0; !isDone; number++) console.log(`moved ${await transfer(db, number)}`);
  db.disconnect();
}

main(...process.argv.slice(2));
