// Drives examples/live_bank in a browser. With SCREENSHOTS set to a folder, it leaves pictures there.

const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { once } = require("node:events");
const http = require("node:http");
const readline = require("node:readline");
const { after, afterEach, before, test } = require("node:test");
const { chromium } = require("playwright-core");

const patience = { timeout: 120_000 };
const problems = [];
let bank, browser, page, url;

before(async () => {
  bank = spawn(process.env.LIVE_BANK, ["0"], { stdio: ["ignore", "pipe", "inherit"] });
  const [line] = await once(readline.createInterface(bank.stdout), "line");
  url = new URL(line.split(" ").at(-1));
  browser = await chromium.launch({ executablePath: process.env.CHROMIUM });
  page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => {
    if (new URL(request.url()).origin !== url.origin) problems.push(`fetched ${request.url()}`);
  });
  await page.goto(url.href);
  await page.getByText("Teller C").waitFor();
}, patience);

after(async () => {
  bank?.kill();
  await browser?.close();
});

afterEach(async () => {
  assert.equal(await page.textContent("#total"), "$1,000");
  assert.match(await page.textContent("#audit"), /^Lowest \$1,000 and highest \$1,000 in /);
  assert.deepEqual(problems, []);
});

function see(selector, hasText) {
  return page.locator(selector, { hasText }).first().waitFor();
}

// Presses a button, and returns what the page says once it has had its effect.
async function press(id) {
  await page.click(`#${id}`);
  return page.textContent(`#${id}-result.said`);
}

async function openAccount(name) {
  await page.fill("#name", name);
  await page.getByRole("button", { name: "Open an account" }).click();
}

async function status(path, options) {
  const [response] = await once(http.request(new URL(path, url), options).end(), "response");
  return response.resume().statusCode;
}

test("transfers queue, commit and move the balances", patience, async () => {
  const balances = await page.textContent("#accounts");
  await see("#clients [data-state=multi]", /DECRBY @\w+ \d+/);
  await see("#execs [data-kind=committed]", /DECRBY @\w+ (\d+)INCRBY @\w+ \1/);
  await page.locator("#accounts", { hasNotText: balances }).waitFor();
});

test("a client that is killed in MULTI takes its queue with it", patience, async () => {
  const [, id, debit] = (await press("kill-client")).match(/^Client (\d+) died holding \[(DECRBY [^,\]]+)/);
  await see("#clients [data-state=killed]", new RegExp(`client ${id}killed.*${debit}`));
  await page.locator("#clients [data-state=killed]").waitFor({ state: "detached" });
});

test("a new registry takes over, and sends dirty notices", patience, async () => {
  assert.match(await press("kill-registry"), /^Registry 1 died.* registry 2/);
  await see("#notices [data-kind=stopped]", "registry 1");
  await see("#registry", "registry 2");
  await see("#watches li", "is watched by client");
  await see("#notices [data-kind=dirty]:has(~ [data-kind=stopped])", "has changed");
  await see("#execs [data-kind=conflict]", "had changed");
});

test("a payment whose reply is lost runs once, and is replayed", patience, async () => {
  assert.match(await press("drop-reply"), /payments rose by 1\. The resend was answered REPLAYED\.$/);
  await see("#execs [data-kind=replayed]", "TX.ONCE payment:1 ");
  const commits = page.locator("#execs [data-kind=committed]", { hasText: "TX.ONCE payment:1 " });
  assert.equal(await commits.count(), 1);
  if (process.env.SCREENSHOTS) {
    await press("kill-client");
    await see("#clients [data-state=killed]");
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/live_bank.png`, fullPage: true });
  }
});

test("markup in a name stays text", patience, async () => {
  const name = "<img src=x onerror=alert(1)>";
  await openAccount(name);
  await see("#accounts", name);
  await see("#opened", name);
  // The shop pays the poorest account, so the name reaches the commands too.
  await press("drop-reply");
  await see("#execs", name);
  assert.equal(await page.locator("img").count(), 0);
  await openAccount(name);
  await see("#opened", "That name is taken.");
});

test("nothing overflows, narrow or wide, light or dark", patience, async () => {
  await openAccount("W".repeat(32));
  await see("#accounts", "WWW");
  await press("drop-reply");
  for (const width of [380, 1280]) {
    for (const colorScheme of ["light", "dark"]) {
      await page.setViewportSize({ width, height: 900 });
      await page.emulateMedia({ colorScheme });
      const overflows = await page
        .locator("html, .panel, .feed")
        .evaluateAll((all) => all.filter((it) => it.scrollWidth > it.clientWidth).length);
      assert.equal(overflows, 0);
      const folder = process.env.SCREENSHOTS;
      if (folder) await page.screenshot({ path: `${folder}/${width}-${colorScheme}.png`, fullPage: true });
    }
  }
});

test("a request with another Host or Origin is refused", patience, async () => {
  assert.equal(await status("board", { headers: { host: `localhost:${url.port}` } }), 200);
  assert.equal(await status("board", { headers: { host: `other.invalid:${url.port}` } }), 403);
  for (const origin of ["http://other.invalid", "http://127.0.0.1:1", "null"]) {
    assert.equal(await status("kill-registry", { method: "POST", headers: { origin } }), 403);
  }
  assert.equal(await page.textContent("#registry"), "registry 2");
});
