// A lazily replica for browsers. It mirrors what lazilyws.Handler lets the page read, reconnects
// by itself, and sends edits and commands that are answered. Start at connect.

/**
 * @typedef {"connecting" | "live" | "waiting" | "ended"} Status
 * Only a replica that is live is up to date. One that is waiting will connect again.
 *
 * @typedef {object} Change What one message has done. No key is in both lists.
 * @property {GraphNode[]} changed These are new or have changed. After a reconnect, that is all of them.
 * @property {GraphNode[]} removed These are as they were last seen.
 *
 * @typedef {object} Options
 * @property {(change: Change) => void} [onChange]
 * @property {(status: Status, error?: LazilyError) => void} [onStatus] The error says why it waits or has ended.
 * @property {string} [session] This has to be the server's Options.Session. The default is "default".
 * @property {number} [timeout] The server may leave a question unanswered for so many milliseconds. The default is 30,000.
 * @property {number} [maxMessageBytes] This bounds a Snapshot. The default is 256 MiB.
 *
 * @typedef {object} Edit
 * @property {string} key
 * @property {unknown} value This is encoded as the cell's tag says. A Uint8Array goes as it is.
 * @property {GraphNode} [old] The cell must still have the value that it had in this.
 * @property {string} [tag] This is needed only for a cell that the page may not read.
 */

const FEATURES = ["command-plane-v1", "triwire-commands-v1"];
const PARTS_FEATURE = "triwire-parts-v1:";
const OWN_NAMESPACE = "triwire";
const REPEAT_PREFIX = "again:";
const MORE_PARTS = 0xfd;
const LAST_PART = 0xfe;

// A page hears nothing of a frame until all of it has come, so small ones tell a slow link from a dead one.
const FRAME_BYTES = 64 << 10;
const MIN_RETRY_MILLIS = 250;
const MAX_RETRY_MILLIS = 5000;

/** Trying again cannot help after these close codes. */
const FINAL_CLOSES = new Map([[1002, "unsupported"], [1007, "invalid"], [1008, "denied"], [1009, "too_large"]]);

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/**
 * Returns a replica of the graph at a URL, which may be relative to the page. A function
 * is called for each connection, and so can put a fresh token in the URL.
 * @param {string | URL | (() => string | URL | Promise<string | URL>)} url
 * @param {Options} [options]
 */
export function connect(url, options = {}) {
  return new Replica(url, options);
}

/**
 * A LazilyError says why an edit, a command or a connection has failed. After the code "unknown",
 * an edit or a command may have taken effect. The server's other codes are "refused", with the
 * application's own words, and "conflict", "denied", "not_found", "not_cell", "wrong_type", "invalid"
 * and "unsupported". The replica adds "too_large", "aborted", "disconnected" and "closed".
 */
export class LazilyError extends Error {
  /** @param {string} code @param {string} message @param {string} [key] The node that is at fault. */
  constructor(code, message, key) {
    super(message);
    this.name = "LazilyError";
    this.code = code;
    this.key = key;
  }
}

/** Returns the error that the reason of a receipt stands for. @param {string} reason */
function rejection(reason) {
  const parts = /^([a-z_]+): (?:(?:graph|lazily): node "((?:[^"\\]|\\.)*)": )?(.*)$/s.exec(reason);
  if (!parts) return new LazilyError("refused", reason);

  // A key that Go has had to escape stays in the message.
  const [, code, key, words] = parts;
  if (key?.includes("\\")) return new LazilyError(code, reason.slice(`${code}: `.length));
  return new LazilyError(code, words, key);
}

// Values

/** @type {Map<string, any>} */
const NUMBER_ARRAYS = new Map(Object.entries({
  i8: Int8Array, i16: Int16Array, i32: Int32Array, i64: BigInt64Array, f32: Float32Array,
  u8: Uint8Array, u16: Uint16Array, u32: Uint32Array, u64: BigUint64Array, f64: Float64Array,
}));

/** A GraphNode is one node as of one moment, and never changes. */
class GraphNode {
  /** @param {number} id @param {string | undefined} key @param {string} tag @param {Uint8Array} [bytes] */
  constructor(id, key, tag, bytes, stale = false) {
    this.id = id;
    this.key = key;
    this.tag = tag;
    /** An opaque node has no bytes. */
    this.bytes = bytes;
    this.stale = stale;
  }

  /**
   * The value is undefined if the node is opaque, and a Uint8Array if its tag is not a ready one.
   * An integer that a number cannot hold is a BigInt. Bytes that do not fit the tag throw.
   * @returns {any}
   */
  get value() {
    const { tag, bytes } = this;
    if (!bytes) return undefined;
    if (tag === "json") return JSON.parse(decoder.decode(bytes));
    if (tag === "string") return decoder.decode(bytes);
    if (tag === "bool") return bytes[0] === 1;

    const NumberArray = NUMBER_ARRAYS.get(tag);
    if (!NumberArray) return bytes.slice();
    if (bytes.length !== NumberArray.BYTES_PER_ELEMENT) {
      throw new LazilyError("wrong_type", `${bytes.length} bytes are no ${tag}`, this.key);
    }
    const [number] = new NumberArray(bytes.slice().buffer);
    return Number.isSafeInteger(Number(number)) ? Number(number) : number;
  }
}

/** Returns the bytes of a value, or undefined if the tag cannot hold it. @param {string} tag @param {any} value */
function encodeValue(tag, value) {
  if (value instanceof Uint8Array) return value;
  if (tag === "json" && value !== undefined) return encoder.encode(JSON.stringify(value));
  if (tag === "string" && typeof value === "string") return encoder.encode(value);
  if (tag === "bool" && typeof value === "boolean") return Uint8Array.of(Number(value));

  const NumberArray = NUMBER_ARRAYS.get(tag);
  if (!NumberArray) return undefined;
  if (tag.startsWith("f")) return typeof value === "number" ? new Uint8Array(NumberArray.of(value).buffer) : undefined;
  if (typeof value !== "bigint" && !Number.isSafeInteger(value)) return undefined;

  const stored = NumberArray.of(tag.endsWith("64") ? BigInt(value) : Number(value));
  const hasWrapped = BigInt(stored[0]) !== BigInt(value);
  return hasWrapped ? undefined : new Uint8Array(stored.buffer);
}

// The graph

/** A node outlasts a restart of its producer by its key, if it has one. @param {GraphNode} node */
const nameOf = (node) => node.key ?? node.id;

/** @param {any} wire A node of a Snapshot, or the op NodeAdd. */
function nodeFrom({ node: id, key, type_tag: tag, state }) {
  if (!Number.isSafeInteger(id)) throw new LazilyError("unsupported", "a node's ID is above 2^53-1", key);
  return new GraphNode(id, key, tag, state.Payload && Uint8Array.from(state.Payload));
}

/** A Mirror applies Snapshots and Deltas. It keeps no edges. */
class Mirror {
  epoch = 0;
  /** @type {Map<number, GraphNode>} */
  byID = new Map();
  /** @type {Map<string | number, GraphNode>} */
  byName = new Map();
  /** @type {Map<string | number, GraphNode | undefined>} What each name stood for before the current message. */
  #before = new Map();

  /** @param {any} snapshot */
  replace({ epoch, nodes }) {
    const added = nodes.map(nodeFrom);
    for (const id of this.byID.keys()) this.#remove(id);
    for (const node of added) this.#put(node);
    return this.#finish(epoch);
  }

  /** @param {any} delta */
  apply({ epoch, ops }) {
    for (const { CellSet, SlotValue, Invalidate, NodeAdd, NodeRemove } of ops) {
      const set = CellSet ?? SlotValue;
      const old = this.byID.get((set ?? Invalidate)?.node);
      if (old && set) this.#put(new GraphNode(old.id, old.key, old.tag, Uint8Array.from(set.payload.Inline)));
      if (old && Invalidate) this.#put(new GraphNode(old.id, old.key, old.tag, old.bytes, true));
      if (NodeAdd) this.#put(nodeFrom(NodeAdd));
      if (NodeRemove) this.#remove(NodeRemove.node);
    }
    return this.#finish(epoch);
  }

  /** @param {GraphNode} node */
  #put(node) {
    this.#remove(node.id);
    this.#touch(nameOf(node));
    this.byID.set(node.id, node);
    this.byName.set(nameOf(node), node);
  }

  /** @param {number} id */
  #remove(id) {
    const node = this.byID.get(id);
    this.byID.delete(id);
    if (!node || this.byName.get(nameOf(node)) !== node) return;

    this.#touch(nameOf(node));
    this.byName.delete(nameOf(node));
  }

  /** @param {string | number} name */
  #touch(name) {
    if (!this.#before.has(name)) this.#before.set(name, this.byName.get(name));
  }

  /** @param {number} epoch */
  #finish(epoch) {
    /** @type {Change} */
    const change = { changed: [], removed: [] };
    for (const [name, before] of this.#before) {
      const after = this.byName.get(name);
      if (after) change.changed.push(after);
      else if (before) change.removed.push(before);
    }

    this.#before.clear();
    this.epoch = epoch;
    return change;
  }
}

// One connection

const randomID = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/**
 * Returns the frame CommandSubmit. A page that is not served over HTTPS has no SHA-256, so it has no hash.
 * @param {{id: string, namespace: string, name: string, payload: Uint8Array}} command @param {string} target
 */
function submit({ id, namespace, name, payload }, target) {
  return { CommandSubmit: {
    command_id: id, causation_id: id, source: OWN_NAMESPACE, target, namespace, name,
    authority_generation: 0, idempotency_key: id, deadline_ms: 0,
    policy: { dedupe: "same_command_id", supersede: false, cancel_on_preempt: false },
    payload_type: name, payload_hash: "", payload: { Inline: [...payload] }, required_features: [],
  } };
}

/** A Link has the handshake, the parts of large messages, and the watch for a server that is gone. */
class Link {
  /** This proves to the server that a command which it does not remember has never run. */
  ticket = "";

  #socket;
  #settings;
  #onMessage;
  #onEnd;
  /** This is the largest message that the server takes, and 0 until its handshake has come. */
  #sendLimit = 0;
  #frameLimit = 0;
  /** The text of a message whose parts are arriving. */
  #joined = "";
  #joiner = new TextDecoder();
  #timer = 0;

  /**
   * @param {URL} url
   * @param {{session: string, timeout: number, maxMessageBytes: number}} settings
   * @param {(message: any) => void} onMessage
   * @param {(error: LazilyError) => void} onEnd This is called once.
   */
  constructor(url, settings, onMessage, onEnd) {
    this.#settings = settings;
    this.#onMessage = onMessage;
    this.#onEnd = onEnd;

    this.#socket = new WebSocket(url);
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = () => this.#socket.send(JSON.stringify(this.#handshake()));
    this.#socket.onmessage = ({ data }) => this.#receive(data);
    this.#socket.onclose = ({ code, reason }) => {
      this.end(new LazilyError(FINAL_CLOSES.get(code) ?? "disconnected", reason || "the connection was lost"));
    };
    this.#watch();
  }

  /** Sends a message, and reports whether it was small enough for that. @param {unknown} message */
  send(message) {
    const text = JSON.stringify(message);
    const bytes = encoder.encode(text);
    if (bytes.length > this.#sendLimit) return false;
    if (bytes.length <= this.#frameLimit) {
      this.#socket.send(text);
      return true;
    }

    const step = this.#frameLimit - 1;
    for (let start = 0; start < bytes.length; start += step) {
      const data = bytes.subarray(start, start + step);
      const part = new Uint8Array(1 + data.length);
      part[0] = start + step < bytes.length ? MORE_PARTS : LAST_PART;
      part.set(data, 1);
      this.#socket.send(part);
    }
    return true;
  }

  /** @param {LazilyError} error */
  end(error) {
    if (!this.#socket.onclose) return;

    clearTimeout(this.#timer);
    this.#socket.onclose = null;
    this.#socket.onmessage = null;
    this.#socket.close();
    this.#onEnd(error);
  }

  #handshake() {
    const { session, maxMessageBytes } = this.#settings;
    return {
      protocol_id: "lazily-ipc", protocol_major_version: 1, codec: "json", session_id: session,
      max_frame_size: Math.min(FRAME_BYTES, maxMessageBytes), fragmentation_supported: false, ordered_reliable: true,
      peer_id: 1 + Math.floor(Math.random() * 2 ** 52), features: [...FEATURES, PARTS_FEATURE + maxMessageBytes],
    };
  }

  /** The server checks the handshake too, and closes if it does not match. @param {any} theirs */
  #agree({ max_frame_size: frameLimit, features }) {
    const parts = features?.find((/** @type {string} */ name) => name.startsWith(PARTS_FEATURE));
    if (!parts || !FEATURES.every((name) => features.includes(name))) {
      throw new LazilyError("unsupported", "the server's handshake lacks the features that lazily.js needs");
    }
    this.#sendLimit = Math.min(frameLimit, Number(parts.slice(PARTS_FEATURE.length)), this.#settings.maxMessageBytes);
    this.#frameLimit = Math.min(this.#sendLimit, FRAME_BYTES);
  }

  /** @param {string | ArrayBuffer} frame */
  #receive(frame) {
    this.#watch();
    try {
      const text = typeof frame === "string" ? frame : this.#join(new Uint8Array(frame));
      if (text === undefined) return;

      const message = JSON.parse(text);
      if (this.#sendLimit === 0) this.#agree(message);
      else this.#onMessage(message);
    } catch (error) {
      this.end(error instanceof LazilyError ? error : new LazilyError("invalid", `the server's message is invalid: ${error}`));
    }
  }

  /** Returns the text of a message once it has the last part. @param {Uint8Array} part */
  #join(part) {
    const hasMore = part[0] === MORE_PARTS;
    if (!hasMore && part[0] !== LAST_PART) throw new LazilyError("unsupported", "the server's codec is not JSON");

    const text = this.#joined + this.#joiner.decode(part.subarray(1), { stream: hasMore });
    if (text.length > this.#settings.maxMessageBytes) throw new LazilyError("too_large", "a message is above maxMessageBytes");
    this.#joined = hasMore ? text : "";
    return hasMore ? undefined : text;
  }

  // A page cannot see pings. So after some silence it sends a command that does nothing but get an answer.
  #watch() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.send(submit({ id: randomID(), namespace: OWN_NAMESPACE, name: "sync", payload: new Uint8Array() }, this.ticket));
      this.#awaitAnswer(0);
    }, this.#settings.timeout / 2);
  }

  /** The wait goes on for as long as an upload moves. @param {number} unsent */
  #awaitAnswer(unsent) {
    this.#timer = setTimeout(() => {
      const left = this.#socket.bufferedAmount;
      if (left !== unsent) this.#awaitAnswer(left);
      else this.end(new LazilyError("disconnected", "the server is silent"));
    }, this.#settings.timeout);
  }
}

// The replica

/**
 * @typedef {object} Call A command that waits for its answer.
 * @property {{id: string, namespace: string, name: string, payload: Uint8Array}} command
 * @property {string} [ticket] This is from before the first try, and undefined until then.
 * @property {(error?: LazilyError) => void} settle
 */

/** Calls the page's code, whose exception is reported and costs the replica nothing. @param {() => void} callback */
function guard(callback) {
  try {
    callback();
  } catch (error) {
    reportError(error);
  }
}

/** A Replica has the last graph that it was sent, also while it is cut off. */
class Replica {
  /** @type {Status} */
  status = "connecting";

  #url;
  #options;
  #mirror = new Mirror();
  /** @type {Map<string, Call>} These are in the order in which they were made. */
  #calls = new Map();
  /** @type {Link | undefined} */
  #link;
  /** @type {LazilyError | undefined} This says why the replica has ended. */
  #cause;
  #retryMillis = MIN_RETRY_MILLIS;
  #retryTimer = 0;

  /** @param {Parameters<typeof connect>[0]} url @param {Options} options */
  constructor(url, options) {
    this.#url = url;
    this.#options = options;
    queueMicrotask(() => this.#dial()); // The callbacks may use the variable that connect is assigned to.
  }

  /** Returns the node that has a key. @param {string} key */
  get(key) {
    return this.#mirror.byName.get(key);
  }

  /**
   * Sets cells as one batch, or sets none. It is otherwise like call.
   * @param {Edit | Edit[]} edits @param {{signal?: AbortSignal}} [options]
   */
  async edit(edits, { signal } = {}) {
    const list = [edits].flat().map((edit) => this.#encodeEdit(edit));
    return this.#submit(OWN_NAMESPACE, "edit", encoder.encode(JSON.stringify(list)), signal);
  }

  /**
   * Has the server's Options.OnCommand run a command, at most once. It waits for a connection, and asks
   * again if that breaks. Once it has resolved, the replica shows what the command has changed.
   * It rejects with a LazilyError.
   * @param {string} name
   * @param {unknown} [payload] A Uint8Array goes as it is, a string as UTF-8, and anything else as JSON.
   * @param {{namespace?: string, signal?: AbortSignal}} [options]
   */
  async call(name, payload = "", { namespace = "", signal } = {}) {
    const bytes = encodeValue(typeof payload === "string" ? "string" : "json", payload);
    return this.#submit(namespace, name, Uint8Array.from(bytes ?? []), signal);
  }

  /** Ends the replica, and the calls that are waiting. */
  close() {
    this.#end(new LazilyError("closed", "the replica was closed"));
  }

  /** @param {Edit} edit */
  #encodeEdit(edit) {
    const { key, value, old } = edit;
    const tag = edit.tag ?? (old ?? this.get(key))?.tag;

    // An old node that is missing must not make the edit unconditional.
    const lacksOld = "old" in edit && !old?.bytes;
    if (lacksOld) throw new LazilyError("not_found", "old is not a node that has a value", key);
    if (tag === undefined) throw new LazilyError("not_found", "the replica has no such node", key);

    const bytes = encodeValue(tag, value);
    if (!bytes) throw new LazilyError("wrong_type", `the value does not fit the type ${tag}`, key);
    return { key, type_tag: tag, value: [...bytes], old: old?.bytes && [...old.bytes] };
  }

  /**
   * @param {string} namespace @param {string} name @param {Uint8Array} payload @param {AbortSignal} [signal]
   * @returns {Promise<void>}
   */
  #submit(namespace, name, payload, signal) {
    return new Promise((resolve, reject) => {
      const id = randomID();
      const abort = () => this.#abandon(call, new LazilyError("aborted", String(signal?.reason)));
      /** @type {Call} */
      const call = {
        command: { id, namespace, name, payload },
        settle: (error) => {
          this.#calls.delete(id);
          signal?.removeEventListener("abort", abort);
          if (error) reject(error);
          else resolve();
        },
      };
      this.#calls.set(id, call);
      signal?.addEventListener("abort", abort);

      if (this.#cause) this.#abandon(call, this.#cause);
      else if (signal?.aborted) abort();
      else if (this.#link && this.status === "live") this.#send(this.#link, call);
    });
  }

  /** @param {Link} link @param {Call} call */
  #send(link, call) {
    const target = call.ticket === undefined ? link.ticket : REPEAT_PREFIX + call.ticket;
    const wasSent = link.send(submit(call.command, target));
    if (wasSent) call.ticket ??= link.ticket;
    else this.#abandon(call, new LazilyError("too_large", "the message is above the server's Options.MaxFrameBytes"));
  }

  /** Ends a call that has had no answer. @param {Call} call @param {LazilyError} cause */
  #abandon(call, cause) {
    if (call.ticket === undefined) call.settle(cause);
    else call.settle(new LazilyError("unknown", `the outcome is unknown: ${cause.message}`));
  }

  async #dial() {
    this.#setStatus("connecting");
    const { session = "default", timeout = 30_000, maxMessageBytes = 256 << 20 } = this.#options;
    try {
      const address = typeof this.#url === "function" ? await this.#url() : this.#url;
      if (this.#cause) return;

      const url = new URL(address, globalThis.location?.href);
      url.protocol = url.protocol.replace("http", "ws");
      const link = new Link(url, { session, timeout, maxMessageBytes },
        (message) => this.#receive(link, message), (error) => this.#lose(error));
      this.#link = link;
    } catch (error) {
      this.#lose(new LazilyError("disconnected", String(error)));
    }
  }

  /** @param {Link} link @param {any} message */
  #receive(link, { Snapshot, Delta, CausalReceipts, OutboxAck }) {
    if (Snapshot) this.#receiveSnapshot(link, Snapshot);
    if (Delta) this.#receiveDelta(link, Delta);
    if (OutboxAck) link.send({ OutboxAck }); // A server that sends heartbeats expects them too.

    for (const { causation_id: id, observer, outcome, reason } of CausalReceipts?.receipts ?? []) {
      link.ticket = observer;
      if (outcome === "applied") this.#calls.get(id)?.settle();
      if (outcome === "rejected") this.#calls.get(id)?.settle(rejection(reason ?? "the server gives no reason"));
    }
  }

  /** @param {Link} link @param {any} snapshot */
  #receiveSnapshot(link, snapshot) {
    const change = this.#mirror.replace(snapshot);
    if (this.status !== "live") {
      this.#retryMillis = MIN_RETRY_MILLIS;
      for (const call of this.#calls.values()) this.#send(link, call);
      this.#setStatus("live");
    }
    guard(() => this.#options.onChange?.(change));
  }

  /** @param {Link} link @param {any} delta */
  #receiveDelta(link, delta) {
    if (this.status !== "live" || delta.base_epoch !== this.#mirror.epoch) {
      link.end(new LazilyError("disconnected", "a Delta was lost"));
      return;
    }

    const change = this.#mirror.apply(delta);
    if (change.changed.length + change.removed.length > 0) guard(() => this.#options.onChange?.(change));
  }

  /** @param {LazilyError} error */
  #lose(error) {
    if (this.#cause) return;
    if (error.code !== "disconnected") {
      this.#end(error);
      return;
    }

    // The jitter keeps the pages of a server that restarts from coming back all at once.
    this.#retryTimer = setTimeout(() => this.#dial(), this.#retryMillis * (1 + Math.random()) / 2);
    this.#retryMillis = Math.min(2 * this.#retryMillis, MAX_RETRY_MILLIS);
    this.#setStatus("waiting", error);
  }

  /** @param {LazilyError} cause */
  #end(cause) {
    if (this.#cause) return;

    this.#cause = cause;
    clearTimeout(this.#retryTimer);
    this.#link?.end(cause);
    for (const call of this.#calls.values()) this.#abandon(call, cause);
    this.#setStatus("ended", cause);
  }

  /** @param {Status} status @param {LazilyError} [error] */
  #setStatus(status, error) {
    if (this.status === "ended") return;

    this.status = status;
    guard(() => this.#options.onStatus?.(status, error));
  }
}
