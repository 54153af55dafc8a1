// Draws the board that the server keeps, and sends it the presses of the buttons.
// Whatever comes from the server goes into the page as `textContent`, never as markup.

/**
 * These mirror the types of board.rs.
 * @typedef {{name: string, balance: number}} Account
 * @typedef {{total: number, lowest: number, highest: number, reads: number}} Audit
 * @typedef {{id: number, state: keyof typeof STATES, queue: string[], sent: string[]}} Client
 * @typedef {{number: number, kind: string, actor: number, key: string, commands: string[]}} Entry
 * @typedef {object} Board
 * @property {Account[]} accounts
 * @property {Audit | null} audit
 * @property {Record<string, Client>} clients
 * @property {Entry[]} execs
 * @property {number} commits
 * @property {number} registry
 * @property {[string, number][]} watches
 * @property {Entry[]} notices
 */

const POLL_MILLIS = 120;

/** The colour, the label and the caption of each state of a client. */
const STATES = {
  idle: ["grey", "idle", "Its queue is empty."],
  watching: ["blue", "watching", "Checks the balance. Its queue is empty."],
  multi: ["blue", "in MULTI", "Its queue, which the DB has not seen:"],
  dirty: ["amber", "dirty", "Its watched key changed, so it drops its queue."],
  exec: ["green", "sent EXEC", "Handed its queue to the DB:"],
  killed: ["red", "killed", "Its queue died with it:"],
  closed: ["grey", "hung up", "Its socket is closed."],
};

/** @type {Record<string, (entry: Entry) => string[]>} The same for each kind of entry. */
const ENTRIES = {
  committed: ({ actor }) => ["green", "committed", `client ${actor}`],
  replayed: ({ actor }) => ["violet", "replayed", `client ${actor}: answered from the receipt`],
  conflict: ({ actor, key }) => ["amber", "aborted", `client ${actor}: ${key} had changed`],
  dirty: ({ actor, key }) => ["amber", "dirty", `to client ${actor}: ${key} has changed`],
  started: ({ actor }) => ["green", "started", `registry ${actor}`],
  stopped: ({ actor }) => ["red", "killed", `registry ${actor}, with all that it knew`],
};

/** @param {string} id */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/** @param {string} tag @param {string} content */
function text(tag, content, className = "") {
  return Object.assign(document.createElement(tag), { textContent: content, className });
}

/** @param {string} tag @param {HTMLElement[]} children */
function box(tag, children, className = "") {
  const element = text(tag, "", className);
  element.append(...children);
  return element;
}

/** @param {string[]} commands */
function commandList(commands) {
  return box("div", commands.map((command) => text("code", command)), "commands");
}

/** @param {number} amount */
function money(amount) {
  return `$${amount.toLocaleString("en")}`;
}

/**
 * Replaces only the children that differ, so that a selection in the others survives.
 * @param {string} id @param {HTMLElement[]} children
 */
function update(id, children) {
  const parent = byId(id);
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  [...parent.children].slice(children.length).forEach((old) => old.remove());
}

/** @param {Account[]} accounts @param {Audit} audit */
function drawBank(accounts, { total, lowest, highest, reads }) {
  byId("total").textContent = money(total);
  byId("total").dataset.tone = lowest === highest ? "green" : "red";
  byId("audit").textContent =
    `Lowest ${money(lowest)} and highest ${money(highest)} in ${reads.toLocaleString("en")} reads`;
  update("accounts", accounts.map((it) => box("li", [text("bdi", it.name), text("b", money(it.balance))])));
  const shares = byId("shares");
  while (shares.children.length < accounts.length) shares.append(text("div", ""));
  shares.querySelectorAll("div").forEach((share, index) => {
    share.style.flexGrow = String(accounts[index]?.balance ?? 0);
  });
}

/** @param {[string, Client]} client */
function clientCard([name, { id, state, queue, sent }]) {
  const [tone, label, caption] = STATES[state];
  const title = [text("b", name), text("small", `client ${id}`), text("span", label, "badge")];
  const commands = commandList(state === "exec" ? sent : queue);
  const card = box("li", [box("div", title, "row"), text("small", caption), commands]);
  Object.assign(card.dataset, { tone, state });
  return card;
}

/**
 * Puts the entries that are new on top.
 * @param {string} id @param {Entry[]} entries
 */
function drawFeed(id, entries) {
  const feed = byId(id);
  const [shown, latest] = [Number(feed.dataset.latest ?? 0), entries.at(-1)?.number ?? 0];
  // Lower numbers mean that the server has been started again.
  for (const entry of entries.filter(({ number }) => number > shown || latest < shown)) {
    const [tone, label, caption] = ENTRIES[entry.kind]?.(entry) ?? ["red", entry.kind, `client ${entry.actor}`];
    const title = box("div", [text("span", label, "badge"), text("small", caption)], "row");
    const item = box("li", [title, commandList(entry.commands)]);
    Object.assign(item.dataset, { tone, kind: entry.kind });
    feed.prepend(item);
  }
  [...feed.children].slice(entries.length).forEach((old) => old.remove());
  feed.dataset.latest = String(latest);
}

/** @param {Board} board */
function draw(board) {
  if (board.audit) drawBank(board.accounts, board.audit);
  update("clients", Object.entries(board.clients).map(clientCard));
  byId("commits").textContent = `${board.commits.toLocaleString("en")} committed`;
  drawFeed("execs", board.execs);
  byId("registry").textContent = `registry ${board.registry}`;
  update("watches", board.watches.map(([key, client]) =>
    box("li", [text("code", key), text("small", `is watched by client ${client}`)], "row")));
  drawFeed("notices", board.notices);
}

async function poll() {
  /** @type {Board | null} */
  const board = await fetch("board").then((response) => response.json()).catch(() => null);
  setTimeout(poll, board ? POLL_MILLIS : 1000);
  const [link, label] = [byId("link"), board ? "live" : "disconnected"];
  if (link.textContent !== label) link.textContent = label;
  link.dataset.tone = board ? "green" : "red";
  if (board) draw(board);
}

/**
 * Returns what the server says, whether it is a result or an error.
 * @param {string} path
 */
function post(path, body = "") {
  const said = fetch(path, { method: "POST", body }).then((response) => response.text());
  return said.catch(() => "The server does not answer.");
}

for (const id of ["kill-client", "kill-registry", "drop-reply"]) {
  const [button, result] = [byId(id), byId(`${id}-result`)];
  const description = result.textContent;
  button.addEventListener("click", async () => {
    button.toggleAttribute("disabled", true);
    Object.assign(result, { textContent: description, className: "" });
    Object.assign(result, { textContent: await post(id), className: "said" });
    button.toggleAttribute("disabled", false);
  });
}

byId("open").addEventListener("submit", async (event) => {
  event.preventDefault();
  const name = /** @type {HTMLInputElement} */ (byId("name"));
  byId("opened").textContent = await post("accounts", name.value);
  name.value = "";
});

poll();
