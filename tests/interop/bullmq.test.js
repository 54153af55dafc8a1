// BullMQ, unmodified, with retries and delays.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, QueueEvents, Worker } = require("bullmq");
const { Server, patience } = require("./server");

const NUMBERS = [...Array(8).keys()];

async function until(t, condition) {
  while (!(await condition())) await sleep(20, null, { signal: t.signal });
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
    // A job whose reply was lost in the crash comes back once its lock has expired.
    const recovery = { lockDuration: 2000, stalledInterval: 500, maxStalledCount: 100 };
    const queue = new Queue("squares", { connection });
    const events = new QueueEvents("squares", { connection });
    const worker = new Worker("squares", square, { connection, concurrency: 4, ...recovery });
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
