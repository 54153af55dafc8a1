// Sends transfers through ioredis's Sentinel client or its cluster client.
// Usage: teller.js sentinel|failoverDetector|cluster PORT...
// It uses the same keys as teller.py, prints the same lines, and ends in the same way.

const Redis = require("ioredis");

const TAGS = Array.from({ length: 16 }, (_, number) => `{${number}}`);

// A cluster client throws whatever its last try has met, which may be an EXECABORT for a redirect.
function isOutage(error) {
  const cause = error.previousErrors?.[0] ?? error;
  return !(cause instanceof Redis.ReplyError) || /^(MOVED|CLUSTERDOWN) /.test(cause.message);
}

async function transfer(db, tag, number) {
  for (;;) {
    const multi = db.multi().call("TX.ONCE", `${tag}transfer:${number}`, 3600);
    try {
      return (await multi.decrby(`${tag}a`, 1).incrby(`${tag}b`, 1).exec()).at(-1)[1];
    } catch (error) {
      if (!isOutage(error)) throw error;
    }
  }
}

function connect(mode, addresses) {
  if (mode === "cluster") return new Redis.Cluster(addresses);
  // Without the timeout, ioredis would wait for ever for a frozen Sentinel.
  const detector = { failoverDetector: true, sentinelCommandTimeout: 1000 };
  const options = mode === "failoverDetector" && detector;
  return new Redis({ sentinels: addresses, name: "main", ...options });
}

async function main(mode, ...ports) {
  const db = connect(mode, ports.map((port) => ({ host: "127.0.0.1", port: Number(port) })));
  const tags = mode === "cluster" ? TAGS : [""];
  // Without a listener, ioredis prints each connection error.
  db.on("error", () => {});
  db.on("failoverSubscribed", () => console.log("subscribed"));
  let isDone = false;
  process.on("SIGTERM", () => (isDone = true));
  for (let number = 0; !isDone; number++) {
    console.log(`moved ${await transfer(db, tags[number % tags.length], number)}`);
  }
  db.disconnect();
}

main(...process.argv.slice(2));
