// BullMQ, unmodified, with retries and delays, and in a cluster.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, QueueEvents, Worker } = require("bullmq");
const Redis = require("ioredis");
const { Server, patience, startShard, tuttidbCluster } = require("./server");

const NUMBERS = [...Array(8).keys()];
// A job whose reply was lost in a crash comes back once its lock has expired.
const RECOVERY = { lockDuration: 2000, stalledInterval: 500, maxStalledCount: 100 };

// Returns the first truthy value of `condition`.
async function until(t, condition) {
  let value;
  while (!(value = await condition())) await sleep(20, null, { signal: t.signal });
  return value;
}

for (const restart of [false, true]) {
  const name = `BullMQ finishes delayed and retried jobs${restart ? " across a crash" : ""}`;
  test(name, patience, async (t) => {
    const server = await Server.start(t);
    const connection = server.address;
    const [failed, errors] = [new Set(), []];
    let isOutage = true;
    async function square(job) {
      if (!isOutage) return job.data * job.data;
      failed.add(job.id);
      throw new Error("try again");
    }
    const queue = new Queue("squares", { connection });
    const events = new QueueEvents("squares", { connection });
    const worker = new Worker("squares", square, { connection, concurrency: 4, ...RECOVERY });
    for (const part of [queue, events, worker]) {
      part.on("error", (error) => errors.push(error));
      server.beforeClose(() => part.close());
    }
    await events.waitUntilReady();

    const retries = { attempts: 10_000, backoff: { type: "fixed", delay: 200 } };
    const jobs = await queue.addBulk(
      NUMBERS.map((n) => ({
        name: "square",
        data: n,
        opts: { ...retries, delay: (n % 2) * 500, priority: n % 3 },
      })),
    );
    await until(t, () => failed.size === NUMBERS.length);
    if (restart) await server.crashAndRestart();
    isOutage = false;

    const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
    assert.deepEqual(results, NUMBERS.map((n) => n * n));
    const completed = await queue.getCompleted();
    assert.equal(completed.length, NUMBERS.length);
    assert.ok(completed.every((job) => job.attemptsStarted > 1));
    assert.ok(completed.every((job) => job.finishedOn >= job.timestamp + job.opts.delay));
    if (!restart) assert.deepEqual(errors, []);
  });
}

function ignoreOutage(error) {
  if (error instanceof Redis.ReplyError) throw error;
}

// Returns the one of `servers` that answers a read of `key` and does not redirect it.
async function ownerOf(key, servers) {
  for (const server of servers) {
    const db = new Redis(server.address);
    const serves = await db.exists(key).then(() => true, () => false);
    db.disconnect();
    if (serves) return server;
  }
}

test("BullMQ finishes each job as its slot moves and its leader dies", patience, async (t) => {
  const [old, added] = [await startShard(t), await startShard(t)];
  await tuttidbCluster("create", old, "--replicas", 2);
  const connection = new Redis.Cluster([old[0].address]);
  old[0].beforeClose(() => connection.disconnect());
  const options = { connection, prefix: "{a}" };
  const queue = new Queue("squares", options);
  const events = new QueueEvents("squares", options);
  const square = async (job) => job.data * job.data;
  const worker = new Worker("squares", square, { ...options, concurrency: 4, ...RECOVERY });
  for (const part of [queue, events, worker]) {
    // ioredis gives up on a command if an election takes long, and BullMQ then reports an error.
    part.on("error", () => {});
    old[0].beforeClose(() => part.close());
  }

  let [count, finished] = [0, 0];
  events.on("completed", () => finished++);
  async function addJob() {
    // With an id, a job that is sent again is not added again.
    const add = () => queue.add("square", count, { jobId: `job-${count}` });
    await until(t, () => add().catch(ignoreOutage));
    count++;
  }
  async function addJobsDuring(work) {
    let isDone = false;
    const adding = until(t, () => addJob().then(() => isDone));
    await Promise.all([adding, work.finally(() => (isDone = true))]);
  }
  function moreJobsFinish() {
    const before = finished;
    return until(t, () => finished > before + 10);
  }

  await addJobsDuring(moreJobsFinish());
  await addJobsDuring(tuttidbCluster("add", [old[0], ...added], "--replicas", 2));
  await addJobsDuring(tuttidbCluster("rebalance", [old[0]]));
  await addJobsDuring(moreJobsFinish());
  const leader = await until(t, () => ownerOf(options.prefix, added));
  await addJobsDuring(leader.kill().then(moreJobsFinish));

  await until(t, async () => (await queue.getCompletedCount()) >= count);
  const results = (await queue.getCompleted()).map((job) => job.returnvalue);
  assert.deepEqual(results.sort((a, b) => a - b), Array.from({ length: count }, (_, n) => n * n));
});
