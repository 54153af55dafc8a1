// tuttidb processes for one test, on loopback.

const { execFile, spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const net = require("node:net");
const os = require("node:os");
const path = require("node:path");
const { promisify } = require("node:util");

const host = "127.0.0.1";

async function freePort() {
  const listener = net.createServer().listen(0, host);
  await once(listener, "listening");
  const { port } = listener.address();
  await once(listener.close(), "close");
  return port;
}

class Server {
  #cleanups = [];

  // Starts a server, which is killed when the test ends.
  static async start(test, ...flags) {
    const server = new Server();
    server.flags = flags;
    server.address = { host, port: await freePort() };
    server.dir = fs.mkdtempSync(path.join(os.tmpdir(), "tuttidb-"));
    test.after(() => server.#close());
    await server.#spawn();
    return server;
  }

  // Registers `close` to be called at the end of the test, before the server is killed.
  beforeClose(close) {
    this.#cleanups.unshift(close);
  }

  async crashAndRestart() {
    await this.kill();
    await this.#spawn();
  }

  #spawn() {
    const flags = ["--bind", host, "--port", this.address.port, ...this.flags];
    const stdio = ["ignore", "pipe", "inherit"];
    this.child = spawn(process.env.TUTTIDB, flags, { cwd: this.dir, stdio });
    this.exited = once(this.child, "exit");
    return new Promise((resolve, reject) => {
      let log = "";
      this.exited.then(() => reject(new Error(`tuttidb exited: ${log}`)), reject);
      this.child.stdout.on("data", (text) => {
        log += text;
        if (log.includes("Ready to accept connections")) resolve();
      });
    });
  }

  kill() {
    this.child.kill("SIGKILL");
    return this.exited;
  }

  async #close() {
    for (const close of this.#cleanups) await close();
    await this.kill();
    fs.rmSync(this.dir, { recursive: true });
  }
}

// Starts the three members of a shard, which is in no cluster yet.
async function startShard(test) {
  const flags = ["--cluster-enabled", "yes", "--group-election-timeout", 200, "--group-address"];
  const members = [];
  while (members.length < 3) {
    members.push(await Server.start(test, ...flags, `${host}:${await freePort()}`));
  }
  return members;
}

function tuttidbCluster(command, servers, ...flags) {
  const tool = path.join(path.dirname(process.env.TUTTIDB), "tuttidb-cluster");
  const addresses = servers.map(({ address }) => `${address.host}:${address.port}`);
  return promisify(execFile)(tool, [command, ...addresses, ...flags]);
}

module.exports = { Server, startShard, tuttidbCluster, patience: { timeout: 60_000 } };
