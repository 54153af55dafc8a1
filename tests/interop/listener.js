// Keeps a subscription through node-redis's Sentinel client, and sends nothing by itself. So only a
// Sentinel's events can move it to a new leader.
// Usage: listener.js PROTOCOL PORT...

const { createSentinel } = require("redis");

async function main(protocol, ...ports) {
  const sentinelRootNodes = ports.map((port) => ({ host: "127.0.0.1", port }));
  const db = createSentinel({ name: "main", RESP: protocol, sentinelRootNodes });
  db.on("error", (error) => console.log(`error ${error}`));
  db.on("topology-change", ({ type, node }) => {
    if (type === "MASTER_CHANGE") console.log(`leader ${node.port}`);
  });
  await db.connect();
  await db.subscribe("news", (message) => console.log(`heard ${message}`));
  console.log("subscribed");
}

main(...process.argv.slice(2).map(Number));
