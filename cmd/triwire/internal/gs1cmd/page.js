// This is the script of the live page. Whatever a frame holds reaches the page through textContent alone.
import { follow } from "./gs1.js";

/** @import { GS1Error, ID, Status, Update } from "./gs1.js" */

// These bound the page's memory and work, however long the feed runs.
const MAX_STREAMS = 200;
const MAX_LINES = 200;
const MAX_LINE_CHARS = 1000;
const MAX_DOC_CHARS = 100000;
const MAX_PROGRESS_CHARS = 200;
const REFRESH_MS = 100;

/**
 * The cards by SID, with the least recently used first.
 * @type {Map<ID, HTMLElement>}
 */
const cards = new Map();

/**
 * The latest change of each card whose state the next refresh shows.
 * @type {Map<HTMLElement, Update>}
 */
const unshownStates = new Map();

/**
 * The frames that the next refresh adds to the list.
 * @type {Update[]}
 */
let unlistedFrames = [];

let frameCount = 0;
let connectionCount = 0;

// The document.

/**
 * Returns an element that is known to exist.
 * @param {string} selector
 * @param {ParentNode} [root]
 * @returns {HTMLElement}
 */
function find(selector, root = document) {
  return /** @type {HTMLElement} */ (root.querySelector(selector));
}

/**
 * Shortens a text to the limit, and says how long it was.
 * @param {string} text
 * @param {number} limit
 * @returns {string}
 */
function clip(text, limit) {
  if (text.length <= limit) {
    return text;
  }
  return `${text.slice(0, limit)}… (${text.length} characters)`;
}

/**
 * Adds a line at the top of a list, and drops the oldest if the list is full.
 * @param {HTMLElement} list
 * @param {string} text
 * @param {string} [className]
 * @returns {HTMLElement}
 */
function addLine(list, text, className = "") {
  const line = document.createElement("li");
  line.textContent = clip(text, MAX_LINE_CHARS);
  line.className = className;
  list.prepend(line);
  list.children[MAX_LINES]?.remove();
  return line;
}

/**
 * @param {string} text
 * @param {string} className
 */
function showStatus(text, className) {
  const status = find("#status");
  status.textContent = text;
  status.className = className;
}

/**
 * Returns a frame's payload as text.
 * @param {Update} update
 * @returns {string}
 */
function payloadOf(update) {
  return new TextDecoder().decode(update.payload);
}

/**
 * Returns a field of an event as text, whatever its type, or "" if it is missing.
 * @param {Update} update
 * @param {string} name
 * @returns {string}
 */
function fieldOf(update, name) {
  const field = update.value?.[name] ?? "";
  return typeof field === "string" ? field : JSON.stringify(field);
}

// Streams.

/**
 * Adds a card for a SID to the page.
 * @param {ID} sid
 * @returns {HTMLElement}
 */
function newCard(sid) {
  const template = /** @type {HTMLTemplateElement} */ (find("#stream"));
  const card = /** @type {HTMLElement} */ (find("article", template.content).cloneNode(true));
  card.dataset.sid = String(sid);
  find("h3 span", card).textContent = `SID ${sid}`;
  find("#streams").append(card);
  return card;
}

/**
 * Returns the card of a SID. A new one may push out the one that was used least recently.
 * @param {ID} sid
 * @returns {HTMLElement}
 */
function useCard(sid) {
  const card = cards.get(sid) ?? newCard(sid);

  // A Map keeps the order of insertion, so this moves the card to the end.
  cards.delete(sid);
  cards.set(sid, card);

  if (cards.size > MAX_STREAMS) {
    const [[oldestSid, oldest]] = cards;
    oldest.remove();
    cards.delete(oldestSid);
    unshownStates.delete(oldest);
  }
  return card;
}

/**
 * @param {HTMLElement} card
 * @param {Update} update
 */
function showProgress(card, update) {
  const given = Number(fieldOf(update, "pct")) || 0;
  const fraction = Math.min(Math.max(given, 0), 1);
  const message = clip(fieldOf(update, "msg"), MAX_PROGRESS_CHARS);

  find("label", card).hidden = false;
  find("progress", card).setAttribute("value", String(fraction));
  find("label span", card).textContent = `${Math.round(100 * fraction)}% ${message}`;
}

/**
 * Shows a ui frame, if it is an event that the page knows.
 * @param {HTMLElement} card
 * @param {Update} update
 */
function showEvent(card, update) {
  const log = find("ol", card);
  switch (update.type) {
    case "Progress":
      showProgress(card, update);
      break;
    case "Log": {
      const level = fieldOf(update, "level") || "info";
      const standsOut = level === "error" || level === "warn";
      addLine(log, `${level} ${fieldOf(update, "msg")}`, standsOut ? level : "");
      break;
    }
    case "Artifact":
      addLine(log, `made ${fieldOf(update, "name") || fieldOf(update, "ref")}`);
      break;
  }
}

/**
 * Shows an err frame.
 * @param {HTMLElement} card
 * @param {Update} update
 */
function showError(card, update) {
  const code = fieldOf(update, "code") || "error";
  const message = fieldOf(update, "msg") || payloadOf(update);
  addLine(find("ol", card), `${code} ${message}`, "error");
}

/**
 * @param {HTMLElement} card
 * @param {Update} update
 */
function updateCard(card, update) {
  if (update.error) {
    addLine(find("ol", card), `${update.error.code} ${update.error.reason}`, "error");
  }
  if (update.seq !== undefined) {
    const ended = update.final ? ", ended" : "";
    find("small", card).textContent = `seq ${update.seq}${ended}`;
  }

  if (update.changed) {
    find("pre", card).className = "";
    unshownStates.set(card, update);
  } else if (update.kind === "doc" || update.kind === "patch") {
    find("pre", card).className = "error"; // The state is out of date.
  } else if (update.kind === "ui") {
    showEvent(card, update);
  } else if (update.kind === "err") {
    showError(card, update);
  }
}

// The feed.

/**
 * Shows a fault of the whole feed. After a gap, every SID starts afresh.
 * @param {GS1Error} error
 */
function showFeedFault(error) {
  if (error.code !== "SEQ_GAP") {
    find("#notice").textContent = error.reason;
    return;
  }
  find("#notice").textContent = `Some frames are missing (${error.cause}). The docs are current.`;
  find("#streams").replaceChildren();
  cards.clear();
  unshownStates.clear();
}

/** @param {Update} update */
function handleUpdate(update) {
  if (update.kind !== undefined) {
    frameCount++;
    unlistedFrames.push(update);
    if (unlistedFrames.length > MAX_LINES) {
      unlistedFrames.shift();
    }
  }

  // The seq of an ack is that of the frame which it acknowledges, so it says nothing of its SID.
  if (update.sid !== undefined && update.kind !== "ack") {
    updateCard(useCard(update.sid), update);
  } else if (update.error) {
    showFeedFault(update.error);
  }
}

/** @param {Status} status */
function handleStatus(status) {
  if (status === "catching-up") {
    connectionCount++;
    showStatus("live", "live");
  } else if (status === "waiting") {
    showStatus("reconnecting", "error");
  }
}

/** @param {Update} update */
function listFrame(update) {
  const final = update.final ? "  final" : "";
  const title = document.createElement("b");
  title.textContent = `sid ${update.sid}  seq ${update.seq}  ${update.kind}${final}`;

  const line = addLine(find("#frames"), payloadOf(update));
  line.prepend(title);
}

/** Does, a few times a second, what would be too much to do for each frame. */
function refresh() {
  for (const update of unlistedFrames) {
    listFrame(update);
  }
  unlistedFrames = [];

  for (const [card, update] of unshownStates) {
    find("pre", card).textContent = clip(update.stateText, MAX_DOC_CHARS);
  }
  unshownStates.clear();

  const connections = connectionCount > 1 ? `, ${connectionCount} connections` : "";
  find("#count").textContent = `${frameCount} frames${connections}`;
}

/** Follows the feed until that refuses, or sends what cannot be read. */
async function run() {
  try {
    for await (const update of follow("events", { onStatus: handleStatus })) {
      handleUpdate(update);
    }
  } catch (error) {
    showStatus("stopped", "error");
    find("#notice").textContent = String(error);
  }
}

setInterval(refresh, REFRESH_MS);
run();
