// gs1.js follows a GS1 feed over Server-Sent Events, in a browser or in Node.js 20.
//
//   import { follow } from "/gs1.js";
//
//   for await (const update of follow("/events")) {
//     if (update.changed) render(update.sid, update.state);
//   }
//
// It is part of github.com/triwire/triwire, whose docs/gs1-js.md is its manual.
// Each section below uses only those before it:
//
//   1. Types, errors and limits      6. Patches
//   2. Bytes and hashes              7. Frames and events
//   3. Values                        8. The state of each SID
//   4. Writing GLYPH                 9. HTTP
//   5. Reading GLYPH                10. Following

// ---- 1. Types, errors and limits ----

/**
 * @typedef {object} Options
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers] Headers for each
 *   request. A function is called for each one, and counts as a failed connection if it throws.
 * @property {string} [cursor] Where to start: an update's cursor, or "latest" for the current
 *   states. The default is the oldest frame that the feed has.
 * @property {AbortSignal} [signal] Makes the loop and any send throw the signal's reason.
 * @property {RequestCredentials} [credentials] Whether cookies are sent, as for fetch.
 * @property {(url: string, init: RequestInit) => Promise<Response>} [fetch] Replaces fetch.
 * @property {(status: Status, retry?: Retry) => void} [onStatus] Is told how the connection is.
 * @property {number} [timeout] How many milliseconds the server may be silent. The default is 30,000.
 * @property {number} [retryFor] How many milliseconds the feed may be gone. The default is Infinity.
 * @property {number} [maxPayloadBytes] The largest payload. The default is 64 MiB.
 * @property {number} [maxHeaderBytes] The longest header line. The default is 64 KiB.
 * @property {number} [maxStateBytes] Roughly the most memory for all states. The default is 256 MiB.
 * @property {number} [maxSIDs] The most SIDs open at once. The default is 65,536.
 * @property {number} [maxDepth] The most containers that may nest, up to 1,000. The default is 128.
 */

/** @typedef {"connecting" | "catching-up" | "caught-up" | "waiting"} Status */

/**
 * A Retry comes with the status "waiting".
 * @typedef {object} Retry
 * @property {GS1Error} error Why the last connection ended.
 * @property {number} delay The milliseconds until the next.
 */

/**
 * An Update is a frame with the state of its SID, or a fault that has no frame.
 * @typedef {object} Update
 * @property {ID | undefined} sid It is undefined for a fault of all SIDs.
 * @property {ID | undefined} seq It is undefined for a fault that has no frame.
 * @property {string | number | undefined} kind The kind's name, or its number if it has none.
 * @property {boolean} final Whether the SID has ended with this frame.
 * @property {any} state The SID's last good state as frozen JSON values, or null if it has had none.
 * @property {string} stateText That state as one line of GLYPH, which is exact where JSON is not.
 * @property {boolean} changed Whether the frame is a doc, or a patch that was applied.
 * @property {string | undefined} type The type of a ui or err frame's event, such as "Progress".
 * @property {any} value A row, or an event's fields, as frozen JSON values. It is undefined
 *   for other frames, and for a payload that is not GLYPH.
 * @property {Uint8Array} payload The frame's own bytes.
 * @property {string} cursor The place from which to go on after this update.
 * @property {GS1Error | undefined} error A fault, after which the loop goes on.
 */

/**
 * An ID is a SID or a seq: a number up to 2^53-1, and above that a string of decimal digits.
 * @typedef {number | string} ID
 */

/** A GS1Error is a fault, with one of the codes that the Go package has. */
export class GS1Error extends Error {
  /**
   * @param {string} code
   * @param {string} reason
   * @param {{status?: number, cause?: string}} [details] The cause of a gap is the feed's word for it.
   */
  constructor(code, reason, details = {}) {
    super(`gs1: ${reason}`, details);
    this.name = "GS1Error";
    /** The class of the fault, such as "SEQ_GAP". */
    this.code = code;
    /** What is wrong. After a refused send, these are the server's words. */
    this.reason = reason;
    /** The HTTP status, if the fault is a response. */
    this.status = details.status;
  }
}

/**
 * Returns what was caught if it is a GS1Error, and throws anything else again.
 * @param {unknown} caught
 * @returns {GS1Error}
 */
function asFault(caught) {
  if (caught instanceof GS1Error) {
    return caught;
  }
  throw caught;
}

/**
 * Returns the start of a peer's text, quoted for a message.
 * @param {string} text
 * @returns {string}
 */
function excerpt(text) {
  const shown = 40;
  return JSON.stringify(text.length > shown ? `${text.slice(0, shown)}…` : text);
}

/**
 * Returns a peer's text as one short line without control characters.
 * @param {string} text
 * @returns {string}
 */
function printable(text) {
  const shown = 1000;
  return text.slice(0, shown).replace(/\p{Cc}+/gu, " ").trim();
}

const KIB = 1024;
const MIB = 1024 * KIB;

const DEFAULT_LIMITS = {
  timeout: 30_000,
  retryFor: Infinity,
  maxPayloadBytes: 64 * MIB,
  maxHeaderBytes: 64 * KIB,
  maxStateBytes: 256 * MIB,
  maxSIDs: 65_536,
  maxDepth: 128,
};

/** @typedef {typeof DEFAULT_LIMITS} Limits */

// Reading and writing values is recursive, and has to fit the call stack.
const STACK_SAFE_DEPTH = 1000;

/**
 * @param {Options} options
 * @returns {Limits}
 */
function limitsOf(options) {
  const limits = { ...DEFAULT_LIMITS };
  for (const name of /** @type {(keyof Limits)[]} */ (Object.keys(limits))) {
    const limit = options[name] ?? limits[name];
    if (typeof limit !== "number" || !(limit > 0)) {
      throw new TypeError(`gs1: the option ${name} has to be a positive number, or Infinity`);
    }
    limits[name] = limit;
  }
  limits.maxDepth = Math.min(limits.maxDepth, STACK_SAFE_DEPTH);
  return limits;
}

// ---- 2. Bytes and hashes ----

const utf8Encoder = new TextEncoder();
const utf8Decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const strictUTF8Decoder = new TextDecoder("utf-8", { ignoreBOM: true, fatal: true });

/**
 * Reports whether text is standard base64 with padding, which is stricter than atob.
 * @param {string} text
 * @returns {boolean}
 */
function isBase64(text) {
  return text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
}

/**
 * @param {string} text
 * @returns {Uint8Array}
 */
function decodeBase64(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) {
    bytes[i] = binary.charCodeAt(i);
  }
  return bytes;
}

/**
 * @param {number} word
 * @returns {string}
 */
function hex32(word) {
  return (word >>> 0).toString(16).padStart(8, "0");
}

const CRC_POLYNOMIAL = 0xedb88320;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) {
    crc = crc & 1 ? (crc >>> 1) ^ CRC_POLYNOMIAL : crc >>> 1;
  }
  return crc;
});

/**
 * Returns the IEEE CRC-32 as 8 hex digits.
 * @param {Uint8Array} bytes
 * @returns {string}
 */
function crc32(bytes) {
  let crc = ~0;
  for (let i = 0; i < bytes.length; i++) {
    crc = CRC_TABLE[(crc ^ bytes[i]) & 0xff] ^ (crc >>> 8);
  }
  return hex32(~crc);
}

/**
 * Returns the first 32 bits of the fractions of the roots of the first primes, which is how
 * FIPS 180-4 defines the constants of SHA-256. It uses integers, since engines round Math.cbrt differently.
 * @param {number} count
 * @param {bigint} degree
 * @returns {Int32Array}
 */
function rootsOfPrimes(count, degree) {
  /** @type {bigint[]} */
  const primes = [];
  for (let n = 2n; primes.length < count; n++) {
    if (primes.every((prime) => n % prime !== 0n)) {
      primes.push(n);
    }
  }

  return Int32Array.from(primes, (prime) => {
    const scaled = prime << (32n * degree);
    let root = 0n;
    for (let bit = 1n << 40n; bit > 0n; bit >>= 1n) {
      if ((root + bit) ** degree <= scaled) {
        root += bit;
      }
    }
    return Number(BigInt.asIntN(32, root));
  });
}

const SHA_BLOCK_BYTES = 64;
const SHA_INITIAL_HASH = rootsOfPrimes(8, 2n);
const SHA_ROUND_CONSTANTS = rootsOfPrimes(64, 3n);

/**
 * Returns the SHA-256 of text as 64 hex digits. A page on plain HTTP has no crypto.subtle.
 * @param {string} text
 * @returns {string}
 */
function sha256(text) {
  // The padding is a one bit, zeros, and the length in bits.
  const bytes = utf8Encoder.encode(text);
  const lengthBytes = 8;
  const blocks = Math.ceil((bytes.length + 1 + lengthBytes) / SHA_BLOCK_BYTES);
  const padded = new Uint8Array(blocks * SHA_BLOCK_BYTES);
  const message = new DataView(padded.buffer);
  padded.set(bytes);
  padded[bytes.length] = 0x80;
  message.setBigUint64(padded.length - lengthBytes, BigInt(bytes.length) * 8n);

  const hash = SHA_INITIAL_HASH.slice();
  const schedule = new Int32Array(SHA_ROUND_CONSTANTS.length);
  for (let offset = 0; offset < padded.length; offset += SHA_BLOCK_BYTES) {
    expandBlock(schedule, message, offset);
    compressBlock(hash, schedule);
  }
  return Array.from(hash, hex32).join("");
}

/**
 * @param {number} word
 * @param {number} bits
 * @returns {number}
 */
function rotateRight(word, bits) {
  return (word >>> bits) | (word << (32 - bits));
}

/**
 * Fills w with the message schedule of one block (FIPS 180-4, section 6.2.2).
 * @param {Int32Array} w
 * @param {DataView} message
 * @param {number} offset
 */
function expandBlock(w, message, offset) {
  for (let t = 0; t < 16; t++) {
    w[t] = message.getInt32(offset + 4 * t);
  }
  for (let t = 16; t < w.length; t++) {
    const sigma0 = rotateRight(w[t - 15], 7) ^ rotateRight(w[t - 15], 18) ^ (w[t - 15] >>> 3);
    const sigma1 = rotateRight(w[t - 2], 17) ^ rotateRight(w[t - 2], 19) ^ (w[t - 2] >>> 10);
    w[t] = sigma1 + w[t - 7] + sigma0 + w[t - 16];
  }
}

/**
 * Adds one block to hash. The letters are those of the standard.
 * @param {Int32Array} hash
 * @param {Int32Array} w
 */
function compressBlock(hash, w) {
  // Destructuring would run an iterator for each block.
  let a = hash[0];
  let b = hash[1];
  let c = hash[2];
  let d = hash[3];
  let e = hash[4];
  let f = hash[5];
  let g = hash[6];
  let h = hash[7];

  for (let t = 0; t < w.length; t++) {
    const sum0 = rotateRight(a, 2) ^ rotateRight(a, 13) ^ rotateRight(a, 22);
    const sum1 = rotateRight(e, 6) ^ rotateRight(e, 11) ^ rotateRight(e, 25);
    const choice = (e & f) ^ (~e & g);
    const majority = (a & b) ^ (a & c) ^ (b & c);
    const t1 = (h + sum1 + choice + SHA_ROUND_CONSTANTS[t] + w[t]) | 0;

    h = g;
    g = f;
    f = e;
    e = (d + t1) | 0;
    d = c;
    c = b;
    b = a;
    a = (t1 + sum0 + majority) | 0;
  }

  hash[0] += a;
  hash[1] += b;
  hash[2] += c;
  hash[3] += d;
  hash[4] += e;
  hash[5] += f;
  hash[6] += g;
  hash[7] += h;
}

// ---- 3. Values ----

/**
 * A Value is a GLYPH value, held exactly, since a base is the hash of one. An int
 * is a bigint, and a float a number. No value ever changes.
 * @typedef {null | boolean | bigint | number | string | Atom | List | Dict} Value
 */

// These are estimates of the memory that things take, besides their text.
const VALUE_BYTES = 32;
const CONTAINER_BYTES = 160;

/**
 * Returns roughly how much memory a value takes, in constant time.
 * @param {Value | Entry} value
 * @returns {number}
 */
function weigh(value) {
  if (typeof value === "string") {
    return VALUE_BYTES + value.length;
  }
  return typeof value === "object" && value !== null ? value.weight : VALUE_BYTES;
}

const ROPE_WIDTH = 32;

/**
 * A Rope is a sequence that never changes. It is a tree, so an edited copy shares
 * nearly all of the original, and costs the logarithm of its length.
 * @template {Value | Entry} T
 */
class Rope {
  /**
   * A leaf has items, and any other node has children.
   * @param {T[]} items
   * @param {Rope<T>[]} [children]
   */
  constructor(items, children) {
    this.items = items;
    this.children = children;
    this.length = items.length;
    this.weight = 0;
    for (const item of items) {
      this.weight += weigh(item);
    }
    for (const child of children ?? []) {
      this.length += child.length;
      this.weight += child.weight;
    }
  }

  /**
   * @template {Value | Entry} T
   * @param {T[]} items
   * @returns {Rope<T>}
   */
  static of(items) {
    return Rope.#join(chunks(items).map((chunk) => new Rope(chunk)));
  }

  /**
   * Returns one tree over the nodes.
   * @template {Value | Entry} T
   * @param {Rope<T>[]} nodes
   * @returns {Rope<T>}
   */
  static #join(nodes) {
    if (nodes.length > 1) {
      return Rope.#join(chunks(nodes).map((chunk) => new Rope([], chunk)));
    }
    return nodes[0] ?? new Rope([]);
  }

  /**
   * @param {number} index
   * @returns {T}
   */
  at(index) {
    if (!this.children) {
      return this.items[index];
    }
    const { position, offset } = locate(this.children, index);
    return this.children[position].at(offset);
  }

  /**
   * Returns a copy in which the given items replace those from index on.
   * @param {number} index
   * @param {0 | 1} removed How many items to replace.
   * @param {T[]} items
   * @returns {Rope<T>}
   */
  spliced(index, removed, items) {
    return Rope.#join(this.#splice(index, removed, items));
  }

  /**
   * Returns the nodes that replace this one: none if it is left empty, and two if too wide.
   * @param {number} index
   * @param {0 | 1} removed
   * @param {T[]} items
   * @returns {Rope<T>[]}
   */
  #splice(index, removed, items) {
    if (!this.children) {
      const edited = this.items.slice();
      edited.splice(index, removed, ...items);
      return chunks(edited).map((chunk) => new Rope(chunk));
    }

    const { position, offset } = locate(this.children, index);
    const edited = this.children.slice();
    edited.splice(position, 1, ...edited[position].#splice(offset, removed, items));
    return chunks(edited).map((chunk) => new Rope([], chunk));
  }

  /**
   * Appends every item to an array, and returns that.
   * @param {T[]} [array]
   * @returns {T[]}
   */
  toArray(array = []) {
    array.push(...this.items);
    for (const child of this.children ?? []) {
      child.toArray(array);
    }
    return array;
  }
}

/**
 * Cuts an array into the fewest even parts that each fit a node of a Rope.
 * @template T
 * @param {T[]} array
 * @returns {T[][]}
 */
function chunks(array) {
  const count = Math.ceil(array.length / ROPE_WIDTH);
  const size = Math.ceil(array.length / count);
  const parts = [];
  for (let start = 0; start < array.length; start += size) {
    parts.push(array.slice(start, start + size));
  }
  return parts;
}

/**
 * Returns which of the nodes has an index, and where. The last one has the index of the end.
 * @param {{length: number}[]} nodes
 * @param {number} index
 * @returns {{position: number, offset: number}}
 */
function locate(nodes, index) {
  let position = 0;
  let offset = index;
  while (position < nodes.length - 1 && offset >= nodes[position].length) {
    offset -= nodes[position].length;
    position++;
  }
  return { position, offset };
}

/** An Atom is bytes, a time or a ref. No patch looks into one, so its two spellings are all it needs. */
class Atom {
  /**
   * @param {string} canonical
   * @param {string} json
   */
  constructor(canonical, json) {
    this.canonical = canonical;
    this.json = json;
    this.weight = 2 * VALUE_BYTES + canonical.length;
  }
}

class List {
  /** @param {Rope<Value>} items */
  constructor(items) {
    this.items = items;
    /** @type {number} */
    this.weight = CONTAINER_BYTES + items.weight;
    /** @type {unknown} The result of toJSON, which later states share. */
    this.json = undefined;
  }
}

/** An Entry is a key of a Dict, with its value. */
class Entry {
  /**
   * @param {string} key
   * @param {Value} value
   */
  constructor(key, value) {
    this.key = key;
    this.spelling = spellString(key);
    this.value = value;
    /** @type {number} */
    this.weight = VALUE_BYTES + weigh(key) + weigh(value);
  }
}

/** A Dict is a map, a struct, or a sum, whose one key is its tag. */
class Dict {
  /**
   * @param {Rope<Entry>} entries They are in canonical order.
   * @param {string} name A struct's name, or else "".
   * @param {boolean} isSum
   */
  constructor(entries, name, isSum) {
    this.entries = entries;
    this.name = name;
    this.isSum = isSum;
    /** @type {number} */
    this.weight = CONTAINER_BYTES + name.length + entries.weight;
    /** @type {unknown} The result of toJSON, which later states share. */
    this.json = undefined;
  }

  /**
   * @param {Map<string, Value>} values
   * @param {string} [name]
   * @returns {Dict}
   */
  static of(values, name = "") {
    const entries = Array.from(values, ([key, value]) => new Entry(key, value));
    entries.sort((a, b) => compareAsUTF8(a.spelling, b.spelling));
    return new Dict(Rope.of(entries), name, false);
  }

  /**
   * @param {string} key
   * @returns {Value | undefined}
   */
  get(key) {
    const { index, found } = this.#search(key);
    return found ? this.entries.at(index).value : undefined;
  }

  /**
   * Returns a copy in which the key has the value, or is missing if that is undefined.
   * @param {string} key
   * @param {Value | undefined} value
   * @returns {Dict}
   */
  with(key, value) {
    const { index, found } = this.#search(key);
    if (!found && value === undefined) {
      return this;
    }
    const added = value === undefined ? [] : [new Entry(key, value)];
    return new Dict(this.entries.spliced(index, found ? 1 : 0, added), this.name, false);
  }

  /**
   * Returns where a key is, or would be.
   * @param {string} key
   * @returns {{index: number, found: boolean}}
   */
  #search(key) {
    const spelling = spellString(key);
    let low = 0;
    let high = this.entries.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const order = compareAsUTF8(this.entries.at(middle).spelling, spelling);
      if (order === 0) {
        return { index: middle, found: true };
      }
      if (order < 0) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return { index: low, found: false };
  }
}

/**
 * Reports whether a value is a map or a struct.
 * @param {Value | undefined} value
 * @returns {value is Dict & {isSum: false}}
 */
function hasKeys(value) {
  return value instanceof Dict && !value.isSum;
}

/**
 * Orders strings by their UTF-8 bytes. The operator < differs, since it puts emoji before U+E000.
 * @param {string} a
 * @param {string} b
 * @returns {number}
 */
function compareAsUTF8(a, b) {
  let i = 0;
  while (i < a.length && a.charCodeAt(i) === b.charCodeAt(i)) {
    i++;
  }
  return (a.codePointAt(i) ?? -1) - (b.codePointAt(i) ?? -1);
}

const RESERVED_WORDS = new Set("_ t f true false null none nil NaN Inf struct sum list map".split(" "));

const ESCAPES = new Map([['"', '\\"'], ["\\", "\\\\"], ["\n", "\\n"], ["\r", "\\r"], ["\t", "\\t"]]);

/**
 * Returns the canonical form of a string or a key.
 * @param {string} text
 * @returns {string}
 */
function spellString(text) {
  const isBare = /^[A-Za-z_]\w*$/.test(text) && !RESERVED_WORDS.has(text);
  return isBare ? text : quote(text);
}

/**
 * @param {string} text
 * @returns {string}
 */
function quote(text) {
  const escaped = text.replace(/["\\\x00-\x1f]/g, (char) => {
    return ESCAPES.get(char) ?? `\\u${char.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0")}`;
  });
  return `"${escaped}"`;
}

/**
 * Returns a value as JSON.parse would return Go's JSON of it. Arrays and objects are
 * frozen, since each is made once and then shared by every state that holds it.
 * @param {Value} value
 * @returns {any}
 */
function toJSON(value) {
  if (value instanceof List) {
    value.json ??= Object.freeze(value.items.toArray().map(toJSON));
    return value.json;
  }
  if (value instanceof Dict) {
    // Object.fromEntries defines each key, where assigning to __proto__ would set the prototype.
    value.json ??= Object.freeze(Object.fromEntries(value.entries.toArray().map(entryToJSON)));
    return value.json;
  }
  if (value instanceof Atom) {
    return value.json;
  }
  if (typeof value === "bigint") {
    return Number(value);
  }
  const isNotFinite = typeof value === "number" && !Number.isFinite(value);
  return isNotFinite ? null : value;
}

/**
 * @param {Entry} entry
 * @returns {[string, unknown]}
 */
function entryToJSON(entry) {
  return [entry.key, toJSON(entry.value)];
}

/**
 * Returns the value of what JSON.parse has returned. Whole numbers up to 2^53-1 become ints.
 * @param {any} json
 * @returns {Value}
 */
function fromJSON(json) {
  if (typeof json === "string") {
    return mendSurrogates(json);
  }
  if (typeof json === "number") {
    return Number.isSafeInteger(json) ? BigInt(json) : json;
  }
  if (typeof json === "boolean" || json === null) {
    return json;
  }
  if (Array.isArray(json)) {
    return new List(Rope.of(json.map(fromJSON)));
  }
  if (typeof json !== "object") {
    throw new TypeError(`gs1: JSON has no ${typeof json}`);
  }
  return Dict.of(new Map(Object.keys(json).map((key) => [mendSurrogates(key), fromJSON(json[key])])));
}

/**
 * Replaces each half of a surrogate pair that stands alone, since UTF-8 cannot hold it.
 * @param {string} text
 * @returns {string}
 */
function mendSurrogates(text) {
  return text.replace(/\p{Cs}/gu, "\ufffd");
}

// ---- 4. Writing GLYPH ----

/**
 * A Form is a way to spell values.
 * @typedef {{nullSign: string, hasTables: boolean, isExact: boolean}} Form
 */

/** @type {Form} The form whose SHA-256 is the state hash. */
const CANONICAL = { nullSign: "_", hasTables: true, isExact: false };

/** @type {Form} The form whose SHA-256 is the fingerprint. */
const FINGERPRINT = { nullSign: "∅", hasTables: false, isExact: false };

/** @type {Form} The form that reads back as the same value. */
const EXACT = { nullSign: "∅", hasTables: false, isExact: true };

const MIN_TABLE_ROWS = 3;
const MAX_TABLE_COLUMNS = 20;

// A float has no exponent if its size is at least the first of these, and below the second.
const MIN_PLAIN_FLOAT = 1e-4;
const MAX_PLAIN_FLOAT = 1e6;

/**
 * @param {Value} value
 * @param {Form} form
 * @returns {string}
 */
function spell(value, form) {
  switch (typeof value) {
    case "string":
      return spellString(value);
    case "bigint":
      return String(value);
    case "number":
      return spellFloat(value, form);
    case "boolean":
      return value ? "t" : "f";
  }
  if (value === null) {
    return form.nullSign;
  }
  if (value instanceof Atom) {
    return value.canonical;
  }
  if (value instanceof List) {
    return spellList(value.items.toArray(), form);
  }
  return spellDict(value, form);
}

/**
 * @param {Dict} dict
 * @param {Form} form
 * @returns {string}
 */
function spellDict(dict, form) {
  if (form.isExact && dict.isSum) {
    const { key, value } = dict.entries.at(0);
    return `${key}(${spell(value, form)})`;
  }
  const entries = dict.entries.toArray().map((entry) => `${entry.spelling}=${spell(entry.value, form)}`);
  return `${form.isExact ? dict.name : ""}{${entries.join(" ")}}`;
}

/**
 * @param {number} float
 * @param {Form} form
 * @returns {string}
 */
function spellFloat(float, form) {
  if (!Number.isFinite(float)) {
    if (!form.isExact) {
      throw new GS1Error("PAYLOAD_INVALID", `the float ${float} has no canonical form`);
    }
    return String(float).replace("Infinity", "Inf");
  }

  const size = Math.abs(float);
  const isPlain = size === 0 || (MIN_PLAIN_FLOAT <= size && size < MAX_PLAIN_FLOAT);
  if (isPlain) {
    return Number.isInteger(float) ? `${float}.0` : String(float);
  }

  // An exponent has at least two digits.
  return float.toExponential().replace(/([+-])(\d)$/, (_, sign, digit) => `${sign}0${digit}`);
}

/**
 * @param {Value[]} items
 * @param {Form} form
 * @returns {string}
 */
function spellList(items, form) {
  if (form.hasTables && items.length >= MIN_TABLE_ROWS && items.every(canBeRow)) {
    const rows = items.map((item) => item.entries.toArray());
    const columns = columnsOf(rows);
    if (columns) {
      return spellTable(rows, columns);
    }
  }
  return `[${items.map((item) => spell(item, form)).join(" ")}]`;
}

/**
 * @param {Value} item
 * @returns {item is Dict}
 */
function canBeRow(item) {
  return hasKeys(item) && item.entries.length > 0;
}

/**
 * Returns the spellings of all keys of the rows, if those make a table. That takes few
 * enough keys, at least half of which every row has.
 * @param {Entry[][]} rows
 * @returns {string[] | undefined}
 */
function columnsOf(rows) {
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const row of rows) {
    for (const { spelling } of row) {
      counts.set(spelling, (counts.get(spelling) ?? 0) + 1);
    }
    if (counts.size > MAX_TABLE_COLUMNS) {
      return undefined;
    }
  }

  const common = [...counts.values()].filter((count) => count === rows.length);
  return 2 * common.length >= counts.size ? [...counts.keys()].sort(compareAsUTF8) : undefined;
}

/**
 * @param {Entry[][]} rows
 * @param {string[]} columns
 * @returns {string}
 */
function spellTable(rows, columns) {
  const lines = [`@tab _ rows=${rows.length} cols=${columns.length} [${columns.join(" ")}]`];
  for (const row of rows) {
    const cells = columns.map((column) => {
      const value = row.find((entry) => entry.spelling === column)?.value ?? null;
      return spell(value, CANONICAL).replaceAll("|", "\\|");
    });
    lines.push(`|${cells.join("|")}|`);
  }
  lines.push("@end");
  return lines.join("\n");
}

// ---- 5. Reading GLYPH ----

/** @type {Map<string, Value>} */
const KEYWORDS = new Map(Object.entries({
  _: null, null: null, nil: null, none: null,
  t: true, true: true, f: false, false: false,
  NaN: NaN, Inf: Infinity,
}));

const UNESCAPES = new Map(Array.from(ESCAPES, ([char, escape]) => [escape, char]));

// A token of any length is read by finding its end, since matching all of it takes a stack as deep.
const END_OF_SPACE = /[^ \t\r\n]/g;
const END_OF_SEPARATORS = /[^ \t\r\n,]/g;
const END_OF_WORD = /[^\p{L}\p{Nd}_./-]/gu;
const END_OF_REF = /[^\p{L}\p{Nd}_./:-]/gu;
const END_OF_PLAIN_TEXT = /["\\]/g;
const END_OF_CELL = /(?<!\\)\|/g;

const WORD_START = /(?=[\p{L}_])/uy;
const DIGITS = /\d+/y;
const NUMBER = /-?\d+(\.\d+)?([eE][+-]?\d+)?/y;
const TIME_START = /(?=\d{4}-)/y;
const TIME = /(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d{1,9})?(Z|[+-](?:[01]\d|2[0-3]):[0-5]\d)/y;
const ESCAPED_SURROGATE_PAIR = /\\u[dD][89abAB][\da-fA-F]{2}\\u[dD][c-fC-F][\da-fA-F]{2}/y;
const ESCAPED_CHARACTER = /\\u(?![dD][89a-fA-F])[\da-fA-F]{4}/y;
const TABLE_COUNT = /(rows|cols)=/y;

/** A Scanner is a position in a text, with the limits on what may be made of it. */
class Scanner {
  /**
   * @param {string} text
   * @param {Limits} limits
   */
  constructor(text, limits) {
    this.text = text;
    this.position = 0;
    this.limits = limits;
    this.depth = 0;
    this.bytesLeft = limits.maxStateBytes;
  }

  /** @returns {boolean} */
  atEnd() {
    return this.position >= this.text.length;
  }

  /** @returns {string} The next character, or "" at the end. */
  peek() {
    return this.text.charAt(this.position);
  }

  /**
   * Consumes a token if it comes next, and reports whether it did.
   * @param {string} token
   * @returns {boolean}
   */
  accept(token) {
    const comesNext = this.text.startsWith(token, this.position);
    if (comesNext) {
      this.position += token.length;
    }
    return comesNext;
  }

  /** @param {string} token */
  expect(token) {
    if (!this.accept(token)) {
      throw this.expected(token);
    }
  }

  /**
   * Consumes what a sticky pattern matches here.
   * @param {RegExp} pattern
   * @returns {RegExpExecArray | null}
   */
  match(pattern) {
    pattern.lastIndex = this.position;
    const match = pattern.exec(this.text);
    this.position += match?.[0].length ?? 0;
    return match;
  }

  /**
   * Consumes and returns the text before the next match of a global pattern, or all the rest.
   * @param {RegExp} end
   * @returns {string}
   */
  takeUntil(end) {
    const start = this.position;
    end.lastIndex = start;
    this.position = end.exec(this.text)?.index ?? this.text.length;
    return this.text.slice(start, this.position);
  }

  /** @returns {boolean} Whether there was any whitespace. */
  skipSpace() {
    return this.takeUntil(END_OF_SPACE) !== "";
  }

  /** @returns {boolean} Whether there was any whitespace or comma. */
  skipSeparators() {
    return this.takeUntil(END_OF_SEPARATORS) !== "";
  }

  /** Refuses anything but whitespace in the rest of the text. */
  expectEnd() {
    this.skipSpace();
    if (!this.atEnd()) {
      throw this.expected("nothing more");
    }
  }

  /** Counts one more open container. */
  enter() {
    this.depth++;
    if (this.depth > this.limits.maxDepth) {
      throw this.fault(`more than ${this.limits.maxDepth} containers are nested (maxDepth)`);
    }
  }

  /** Undoes enter, at the end of the container. */
  leave() {
    this.depth--;
  }

  /**
   * Counts memory before it is taken, since one byte of text can stand for a hundred.
   * @param {number} bytes
   */
  spend(bytes) {
    this.bytesLeft -= bytes;
    if (this.bytesLeft < 0) {
      const reason = `the text takes more than ${this.limits.maxStateBytes} bytes once read (maxStateBytes)`;
      throw new GS1Error("LIMIT_EXCEEDED", reason);
    }
  }

  /**
   * @param {string} reason
   * @returns {GS1Error}
   */
  fault(reason) {
    return new GS1Error("PAYLOAD_INVALID", reason);
  }

  /**
   * @param {string} what
   * @returns {GS1Error}
   */
  expected(what) {
    const found = this.atEnd() ? "the end" : excerpt(this.text.slice(this.position));
    return this.fault(`expected ${what}, found ${found}`);
  }
}

/** A Parser reads values. Each method starts at the position, and moves past what it reads. */
class Parser extends Scanner {
  /** @returns {Value} The one value that the rest of the text has. */
  document() {
    this.skipSpace();
    const value = this.value();
    this.expectEnd();
    return value;
  }

  /** @returns {Value} */
  value() {
    this.spend(VALUE_BYTES);
    if (this.peek() === '"') {
      return this.quoted();
    }
    if (this.accept("[")) {
      return this.list();
    }
    if (this.accept("{")) {
      return this.map("");
    }

    const word = this.word();
    if (word !== "") {
      return this.afterWord(word);
    }
    if (this.accept("∅")) {
      return null;
    }
    if (this.accept("^")) {
      return this.ref();
    }
    if (this.accept("@tab")) {
      return this.table();
    }
    if (this.accept("-Inf")) {
      return -Infinity;
    }
    return this.match(TIME_START) ? this.time() : this.number("a value");
  }

  /** @returns {string} The word that comes next, or "". */
  word() {
    return this.match(WORD_START) ? this.takeUntil(END_OF_WORD) : "";
  }

  /**
   * Reads the rest of a struct, a sum or bytes. If none of those follows, the word is the value.
   * @param {string} word
   * @returns {Value}
   */
  afterWord(word) {
    if (this.accept("{")) {
      return this.map(word);
    }
    if (this.accept("@(")) {
      return this.pairs(word);
    }
    if (this.accept("(")) {
      return this.sum(word);
    }
    if (word === "b64" && this.peek() === '"') {
      return this.bytes();
    }
    const keyword = KEYWORDS.get(word);
    return keyword === undefined ? word : keyword;
  }

  /** @returns {string} */
  quoted() {
    this.expect('"');
    const parts = [this.takeUntil(END_OF_PLAIN_TEXT)];
    while (this.peek() === "\\") {
      parts.push(this.escape());
      parts.push(this.takeUntil(END_OF_PLAIN_TEXT));
    }
    this.expect('"');
    return parts.join("");
  }

  /** @returns {string} */
  escape() {
    const char = UNESCAPES.get(this.text.slice(this.position, this.position + 2));
    if (char) {
      this.position += 2;
      return char;
    }

    const escape = this.match(ESCAPED_SURROGATE_PAIR) ?? this.match(ESCAPED_CHARACTER);
    if (!escape) {
      throw this.expected("an escape of a whole character");
    }
    return JSON.parse(`"${escape[0]}"`);
  }

  /**
   * @param {string} what What an error calls the number.
   * @returns {bigint | number}
   */
  number(what) {
    const match = this.match(NUMBER);
    if (!match) {
      throw this.expected(what);
    }

    const [numeral, fraction, exponent] = match;
    const float = Number(numeral);
    if (!Number.isFinite(float)) {
      throw this.fault(`the number ${excerpt(numeral)} is too large`);
    }
    if (fraction || exponent) {
      return float === 0 ? 0 : float; // GLYPH has no negative zero.
    }

    const int = BigInt(numeral);
    if (!isInt64(int)) {
      throw this.fault(`the integer ${excerpt(numeral)} does not fit 64 bits`);
    }
    return int;
  }

  /** @returns {number} A count or an index. */
  unsigned() {
    const match = this.match(DIGITS);
    if (!match) {
      throw this.expected("a count or an index");
    }
    const number = Number(match[0]);
    if (!Number.isFinite(number) || !isInt64(BigInt(match[0]))) {
      throw this.fault(`${excerpt(match[0])} is too large for a count or an index`);
    }
    return number;
  }

  /** @returns {Atom} */
  time() {
    const match = this.match(TIME);
    if (!match) {
      throw this.expected("a time such as 2025-06-20T10:30:00Z");
    }

    // A Date holds only milliseconds, so the fraction stays text. It also takes 30 February for a day in March.
    const [whole, clock, fraction = "", zone] = match;
    const exists = new Date(`${clock}Z`).toJSON()?.startsWith(clock);
    const utc = new Date(clock + zone).toJSON();
    if (!exists || !/^\d{4}-/.test(utc)) {
      throw this.fault(`${whole} is not a possible time`);
    }
    const text = `${utc.slice(0, clock.length)}${fraction.replace(/\.?0*$/, "")}Z`;
    return new Atom(text, text);
  }

  /** @returns {Atom} */
  bytes() {
    this.expect('"');
    const written = this.takeUntil(END_OF_PLAIN_TEXT);
    this.expect('"');
    if (!isBase64(written)) {
      throw this.fault(`${excerpt(written)} is not padded base64`);
    }
    const base64 = btoa(atob(written)); // This clears the spare bits of the last digit.
    return new Atom(`b64"${base64}"`, base64);
  }

  /** @returns {Atom} */
  ref() {
    const isQuoted = this.peek() === '"';
    const id = isQuoted ? this.quoted() : this.takeUntil(END_OF_REF);
    if (id === "" && !isQuoted) {
      throw this.expected("an identifier after ^");
    }
    const isBare = id !== "" && /^[\w.-]*(:[\w.-]*)?$/.test(id);
    return new Atom(`^${isBare ? id : quote(id)}`, `^${id}`);
  }

  /**
   * Calls readElement for each element before a closing bracket, and consumes that.
   * @param {string} closing
   * @param {() => void} readElement
   */
  sequence(closing, readElement) {
    this.spend(CONTAINER_BYTES);
    this.enter();
    this.skipSeparators();
    while (!this.accept(closing)) {
      readElement();
      const separated = this.skipSeparators();
      if (!separated && this.peek() !== closing) {
        throw this.expected(`a space, a comma or ${closing}`);
      }
    }
    this.leave();
  }

  /** @returns {List} */
  list() {
    /** @type {Value[]} */
    const items = [];
    this.sequence("]", () => items.push(this.value()));
    return new List(Rope.of(items));
  }

  /** @returns {string} */
  key() {
    const isQuoted = this.peek() === '"';
    const key = isQuoted ? this.quoted() : this.word();
    if (key === "" && !isQuoted) {
      throw this.expected("a key");
    }
    this.spend(VALUE_BYTES + weigh(key));
    return key;
  }

  /**
   * @param {string} name
   * @returns {Dict}
   */
  map(name) {
    /** @type {Map<string, Value>} */
    const values = new Map();
    this.sequence("}", () => {
      const key = this.key();
      this.skipSpace();
      this.expect(this.peek() === ":" ? ":" : "=");
      this.skipSpace();
      values.set(key, this.value());
    });
    return Dict.of(values, name);
  }

  /**
   * Reads the rest of Name@(key value ...), which is the specification's spelling of a struct.
   * @param {string} name
   * @returns {Dict}
   */
  pairs(name) {
    /** @type {Map<string, Value>} */
    const values = new Map();
    this.sequence(")", () => {
      if (this.peek() === '"') {
        throw this.expected("a word as the key");
      }
      const key = this.key();
      if (!this.skipSeparators()) {
        throw this.expected(`a space and the value of ${excerpt(key)}`);
      }
      values.set(key, this.value());
    });
    return Dict.of(values, name);
  }

  /**
   * @param {string} tag
   * @returns {Dict}
   */
  sum(tag) {
    this.spend(CONTAINER_BYTES + VALUE_BYTES + weigh(tag));
    this.enter();
    this.skipSpace();
    const value = this.peek() === ")" ? null : this.value();
    this.skipSpace();
    this.expect(")");
    this.leave();
    return new Dict(Rope.of([new Entry(tag, value)]), "", true);
  }

  /** @returns {List} The rows of a table, from after its first word. */
  table() {
    const spaced = this.skipSpace();
    const rowType = this.word();
    if (!spaced || rowType !== "_") {
      throw this.fault("the table needs a schema, which is not supported");
    }
    const counts = this.tableCounts();
    const columns = this.tableColumns();

    /** @type {Value[]} */
    const rows = [];
    this.enter();
    this.skipSpace();
    while (!this.accept("@end")) {
      rows.push(this.tableRow(columns));
      this.skipSpace();
    }
    this.leave();

    for (const { label, count } of counts) {
      const actual = label === "rows" ? rows.length : columns.length;
      if (count !== actual) {
        throw this.fault(`the table says ${label}=${count}, and has ${actual}`);
      }
    }
    return new List(Rope.of(rows));
  }

  /** @returns {{label: string, count: number}[]} */
  tableCounts() {
    const maxCounts = 2;
    const counts = [];
    this.skipSpace();
    while (counts.length < maxCounts) {
      const match = this.match(TABLE_COUNT);
      if (!match) {
        break;
      }
      counts.push({ label: match[1], count: this.unsigned() });
      this.skipSpace();
    }
    return counts;
  }

  /** @returns {string[]} */
  tableColumns() {
    /** @type {string[]} */
    const columns = [];
    this.expect("[");
    this.sequence("]", () => columns.push(this.key()));
    if (columns.length === 0 || new Set(columns).size < columns.length) {
      throw this.fault("the table has no columns, or has one twice");
    }
    return columns;
  }

  /**
   * @param {string[]} columns
   * @returns {Dict}
   */
  tableRow(columns) {
    /** @type {Map<string, Value>} */
    const values = new Map();
    this.spend(CONTAINER_BYTES);
    this.enter();
    this.expect("|");
    for (const column of columns) {
      this.spend(VALUE_BYTES + weigh(column));
      const cell = this.takeUntil(END_OF_CELL);
      this.expect("|");
      values.set(column, this.tableCell(cell));
    }
    this.leave();
    return Dict.of(values);
  }

  /**
   * Reads a cell as a document of its own. A blank one is null.
   * @param {string} cell
   * @returns {Value}
   */
  tableCell(cell) {
    const { text, position } = this;
    this.text = cell.replaceAll("\\|", "|");
    this.position = 0;
    try {
      this.skipSpace();
      return this.atEnd() ? null : this.document();
    } finally {
      this.text = text;
      this.position = position;
    }
  }
}

/**
 * @param {bigint} int
 * @returns {boolean}
 */
function isInt64(int) {
  return BigInt.asIntN(64, int) === int;
}

/**
 * @param {Uint8Array} payload
 * @returns {string}
 */
function payloadText(payload) {
  try {
    return strictUTF8Decoder.decode(payload);
  } catch {
    throw new GS1Error("PAYLOAD_INVALID", "the payload is not UTF-8");
  }
}

// ---- 6. Patches ----

/** END is the step [+] of a path. */
const END = Symbol("[+]");

/**
 * A Step is a key, an index or END.
 * @typedef {string | number | typeof END} Step
 */

/**
 * An Operation is one line of a patch.
 * @typedef {object} Operation
 * @property {string} line
 * @property {string} verb One of "=", "+", "-" and "~".
 * @property {Step[]} path
 * @property {Value} value
 * @property {number} [insertAt] The index that an append gives for its item.
 * @property {boolean} [fitsOnlyText] Whether a list in the place of an append would be nested too deep.
 */

/**
 * @typedef {object} Patch
 * @property {string} base The start of the state hash that the patch is for, or "".
 * @property {Operation[]} operations
 */

const VERB = /[=+~-]|(?:set|append)(?=[ \t])/y;
const VERB_SIGNS = new Map([["set", "="], ["append", "+"]]);
const ROOT_PATH = /\.(?=[ \t\r]|$)/y;
const PATH_END = /(?=[ \t\r]|$)/y;
const ADDEND_SIGN = /\+(?=\d)/y;
const ATTRIBUTE_NAME = /[^ \t\r=#]*[=#]?/y;
const END_OF_TOKEN = /[ \t\r]/g;
const END_OF_NAME = /[ \t\r.[\]"]/g;

/** A PatchParser reads a patch. Its text is one line at a time. */
class PatchParser extends Parser {
  /**
   * @param {string} text
   * @param {Limits} limits
   */
  constructor(text, limits) {
    super("", limits);
    this.whole = text;
    this.nextLineStart = 0;
  }

  /** @returns {Patch} */
  patch() {
    this.selectNextLine();
    const base = this.header();

    const operations = [];
    while (this.nextLineStart < this.whole.length) {
      this.selectNextLine();
      if (this.accept("@end")) {
        this.text = this.text.slice(this.position) + this.whole.slice(this.nextLineStart);
        this.position = 0;
        this.expectEnd();
        return { base, operations };
      }
      const isBlankOrComment = this.atEnd() || this.peek() === "#";
      if (!isBlankOrComment) {
        operations.push(this.pathlessSet() ?? this.operation());
      }
    }
    throw this.fault("the patch has no @end");
  }

  /** Makes the next line the text, and skips its indentation. */
  selectNextLine() {
    const newline = this.whole.indexOf("\n", this.nextLineStart);
    const end = newline < 0 ? this.whole.length : newline;
    this.text = this.whole.slice(this.nextLineStart, end);
    this.position = 0;
    this.nextLineStart = end + 1;
    this.skipSpace();
  }

  /** @returns {string} The base in the first line, or "". Attributes that are not known are skipped. */
  header() {
    if (this.takeUntil(END_OF_TOKEN) !== "@patch") {
      throw this.fault("the patch does not start with @patch");
    }

    let base = "";
    this.skipSpace();
    while (!this.atEnd()) {
      const name = this.match(ATTRIBUTE_NAME)?.[0];
      const text = this.peek() === '"' ? this.quoted() : this.takeUntil(END_OF_TOKEN);
      if (name === "@base=" || name === "@base") {
        if (!/^[\da-f]{16}$/i.test(text)) {
          throw this.fault(`the base ${excerpt(text)} is not 16 hex digits`);
        }
        base = text.toLowerCase();
      }
      if (name === "@keys=" && text !== "wire" && text !== "name") {
        throw this.fault("the patch's keys need a schema, which is not supported");
      }
      this.skipSpace();
    }
    return base;
  }

  /**
   * Reads "=", two spaces and a value, which is how the reference implementation sets the root.
   * @returns {Operation | undefined} It is undefined, with nothing consumed, for any other line.
   */
  pathlessSet() {
    const start = this.position;
    if (!this.accept("=  ")) {
      return undefined;
    }

    this.depth = 0;
    try {
      return { line: this.text, verb: "=", path: [], value: this.document() };
    } catch (caught) {
      const hitLimit = asFault(caught).code === "LIMIT_EXCEEDED" || this.depth > this.limits.maxDepth;
      if (hitLimit) {
        throw caught;
      }
      this.position = start;
      return undefined;
    }
  }

  /** @returns {Operation} */
  operation() {
    const written = this.match(VERB)?.[0];
    if (!written) {
      throw this.expected("@end, or one of =, +, -, ~, set and append");
    }
    const verb = VERB_SIGNS.get(written) ?? written;
    this.spend(CONTAINER_BYTES);

    this.skipSpace();
    const path = this.path(verb);
    this.skipSpace();

    /** @type {Operation} */
    const operation = { line: this.text, verb, path, value: null };
    if (verb === "~") {
      this.match(ADDEND_SIGN);
      operation.value = this.number("a number to add");
    } else if (verb !== "-") {
      this.operand(operation);
    }
    this.expectEnd();

    // After a key, [+] says nothing that the verb does not.
    if (path.at(-1) === END && typeof path.at(-2) === "string") {
      path.pop();
    }
    return operation;
  }

  /**
   * Reads a path, and leaves the depth at that of its end.
   * @param {string} verb
   * @returns {Step[]}
   */
  path(verb) {
    this.depth = 0;
    if (this.match(ROOT_PATH)) {
      if (verb !== "=") {
        throw this.fault("the root can only be set");
      }
      return [];
    }

    /** @type {Step[]} */
    const path = [];
    do {
      const step = this.accept("[") ? this.bracketStep() : this.nameStep(path.length === 0);
      path.push(step);
      this.spend(VALUE_BYTES);
      if (step !== END) {
        this.enter();
      }
    } while (!this.match(PATH_END));

    const end = path.indexOf(END);
    const isInPlace = verb === "+" && end === path.length - 1;
    if (end >= 0 && !isInPlace) {
      throw this.fault("[+] can only end the path of an append");
    }
    return path;
  }

  /** @returns {Step} The rest of ["key"], [3] or [+]. */
  bracketStep() {
    if (this.accept("+]")) {
      return END;
    }
    const step = this.peek() === '"' ? this.quoted() : this.unsigned();
    this.expect("]");
    return step;
  }

  /**
   * @param {boolean} isFirst The first step needs no dot.
   * @returns {string}
   */
  nameStep(isFirst) {
    const dotted = this.accept(".");
    if (!dotted && !isFirst) {
      throw this.expected("a dot, a [ or a space in the path");
    }
    if (this.peek() === '"') {
      return this.quoted();
    }

    const name = this.takeUntil(END_OF_NAME);
    if (name === "" || name.startsWith("#")) {
      throw this.fault(`a name in the path of ${excerpt(this.text)} is empty, or needs a schema`);
    }
    return name;
  }

  /**
   * Reads the value of a set or an append into the operation, and any index after it.
   * @param {Operation} operation
   */
  operand(operation) {
    const last = operation.path.at(-1);
    const appendsToKey = operation.verb === "+" && typeof last === "string";
    if (appendsToKey || last === END) {
      // A list there is one more level. A string is not, and only the state shows which it is.
      this.depth++;
      operation.fitsOnlyText = this.depth > this.limits.maxDepth;
    }
    operation.value = this.value();

    const spaced = this.skipSpace();
    if (spaced && appendsToKey && this.accept("@idx=")) {
      operation.insertAt = this.unsigned();
    }
  }
}

/**
 * Returns the state after a patch.
 * @param {Value} state
 * @param {string} text
 * @param {Limits} limits
 * @param {string} [hash] The state's hash, if it is known already.
 * @returns {Value}
 */
function applyPatch(state, text, limits, hash) {
  const { base, operations } = new PatchParser(text, limits).patch();
  if (base !== "") {
    hash ??= sha256(spell(state, CANONICAL));
    if (!hash.startsWith(base)) {
      throw baseMismatch(base, hash);
    }
  }

  let patched = state;
  for (const operation of operations) {
    patched = applyBelow(patched, operation, 0);
  }
  return patched;
}

/**
 * @param {string} base
 * @param {string} hash
 * @returns {GS1Error}
 */
function baseMismatch(base, hash) {
  const shown = 16;
  const reason = `the patch is for state ${base.slice(0, shown)}, and the state here is ${hash.slice(0, shown)}`;
  return new GS1Error("BASE_MISMATCH", reason);
}

/**
 * @param {Operation} operation
 * @param {string} reason
 * @returns {GS1Error}
 */
function doesNotApply(operation, reason) {
  return new GS1Error("PAYLOAD_INVALID", `${excerpt(operation.line)} does not apply: ${reason}`);
}

/**
 * Returns a copy of value with the operation applied.
 * @param {Value} value What the steps before depth lead to.
 * @param {Operation} operation
 * @param {number} depth
 * @returns {Value}
 */
function applyBelow(value, operation, depth) {
  if (depth === operation.path.length) {
    return operation.verb === "~" ? add(value, operation) : operation.value;
  }

  const step = operation.path[depth];
  if (step === END) {
    return append(value, operation);
  }
  if (typeof step === "string") {
    return applyToKey(value, step, operation, depth);
  }
  return applyToIndex(value, step, operation, depth);
}

/**
 * @param {Value} dict
 * @param {string} key
 * @param {Operation} operation
 * @param {number} depth
 * @returns {Dict}
 */
function applyToKey(dict, key, operation, depth) {
  if (!hasKeys(dict)) {
    throw doesNotApply(operation, `the key ${excerpt(key)} is not in a map or struct`);
  }

  const child = dict.get(key);
  if (depth === operation.path.length - 1) {
    switch (operation.verb) {
      case "=":
        return dict.with(key, operation.value);
      case "-":
        return dict.with(key, undefined);
      case "+":
        return dict.with(key, append(child === undefined ? new List(Rope.of([])) : child, operation));
    }
  }

  if (child === undefined) {
    throw doesNotApply(operation, `there is no key ${excerpt(key)}`);
  }
  return dict.with(key, applyBelow(child, operation, depth + 1));
}

/**
 * @param {Value} list
 * @param {number} index
 * @param {Operation} operation
 * @param {number} depth
 * @returns {List}
 */
function applyToIndex(list, index, operation, depth) {
  if (!(list instanceof List)) {
    throw doesNotApply(operation, `the index ${index} is not in a list`);
  }

  const { items } = list;
  const isLast = depth === operation.path.length - 1;
  if (isLast && operation.verb === "+" && index <= items.length) {
    return new List(items.spliced(index, 0, [operation.value]));
  }
  if (index >= items.length) {
    throw doesNotApply(operation, `the index ${index} is outside a list of ${items.length}`);
  }
  if (isLast && operation.verb === "-") {
    return new List(items.spliced(index, 1, []));
  }
  return new List(items.spliced(index, 1, [applyBelow(items.at(index), operation, depth + 1)]));
}

/**
 * Returns a list or a string with the operation's value added.
 * @param {Value} target
 * @param {Operation} operation
 * @returns {Value}
 */
function append(target, operation) {
  const { value, insertAt } = operation;
  if (target instanceof List) {
    if (operation.fitsOnlyText) {
      throw doesNotApply(operation, "too many containers would be nested (maxDepth)");
    }
    const index = Math.min(insertAt ?? Infinity, target.items.length);
    return new List(target.items.spliced(index, 0, [value]));
  }
  if (typeof target === "string" && typeof value === "string" && insertAt === undefined) {
    return target + value; // Engines link the two strings, and copy neither.
  }
  throw doesNotApply(operation, "it needs a list, or adds a string to the end of a string");
}

/**
 * Returns target plus the operation's value, as a number of the same kind as target.
 * @param {Value} target
 * @param {Operation} operation
 * @returns {bigint | number}
 */
function add(target, operation) {
  const delta = /** @type {bigint | number} */ (operation.value);
  if (typeof target === "number") {
    const sum = target + Number(delta);
    if (!Number.isFinite(sum)) {
      throw doesNotApply(operation, "the sum overflows");
    }
    return sum;
  }

  if (typeof target !== "bigint") {
    throw doesNotApply(operation, "there is no number to add to");
  }
  if (!Number.isInteger(Number(delta))) {
    throw doesNotApply(operation, "a fraction is added to an int");
  }
  const sum = target + BigInt(delta);
  if (!isInt64(BigInt(delta)) || !isInt64(sum)) {
    throw doesNotApply(operation, "the sum overflows");
  }
  return sum;
}

/** glyph reads, hashes and patches GLYPH. Its values are opaque, and exact. A fault is a GS1Error. */
export const glyph = Object.freeze({
  /** @type {(text: string) => Value} */
  parse: (text) => new Parser(text, DEFAULT_LIMITS).document(),
  /** @type {(state: Value, patch: string) => Value} */
  apply: (state, patch) => applyPatch(state, patch, DEFAULT_LIMITS),
  /** @type {(value: Value) => string} */
  canonical: (value) => spell(value, CANONICAL),
  /** @type {(value: Value) => string} */
  hash: (value) => sha256(spell(value, CANONICAL)),
  /** @type {(value: Value) => string} */
  fingerprint: (value) => sha256(spell(value, FINGERPRINT)),
  fromJSON,
  toJSON,
});

// ---- 7. Frames and events ----

/**
 * @typedef {object} Frame
 * @property {ID} sid
 * @property {bigint} seq
 * @property {string | number} kind
 * @property {boolean} final
 * @property {string | undefined} crc
 * @property {string | undefined} base
 * @property {Uint8Array} payload
 */

const CONTROL_SID = Number.MAX_SAFE_INTEGER;
const KINDS = ["doc", "patch", "row", "ui", "ack", "err", "ping", "pong"];
const MAX_KIND = 255;
const MAX_UINT32 = 2 ** 32 - 1;
const MAX_UINT64 = 2n ** 64n - 1n;
const FLAG_FINAL = 0x04;
const FLAG_COMPRESSED = 0x08;
const LF = 0x0a;
const CR = 0x0d;

const DECIMAL = /^0*(\d{1,20})$/;

/** The form of each header key's value. The group is the part that counts. */
const HEADER_FORMS = new Map([
  ["v", DECIMAL],
  ["sid", DECIMAL],
  ["seq", DECIMAL],
  ["len", DECIMAL],
  ["kind", /^([a-z]+|\d+|unknown\(\d+\))$/],
  ["crc", /^(?:crc32:)?([\da-fA-F]{8})$/],
  ["base", /^(?:sha256:)?([\da-fA-F]{64})$/],
  ["final", /^(true|false|1|0)$/],
  ["flags", /^(?:0x)?([\da-fA-F]{1,2})$/],
]);

// Double quotes hide separators and braces.
const HEADER_ITEM = /[ ,\t]*((?:[^ ,\t}"=]|"[^"]*")*)=((?:[^ ,\t}"]|"[^"]*")*)/y;
const HEADER_END = /[ ,\t]*\}\r?$/y;

/**
 * @param {string} reason
 * @returns {GS1Error}
 */
function invalidFrame(reason) {
  return new GS1Error("FRAME_INVALID", reason);
}

/**
 * Returns a SID or a seq as an ID, or undefined if it is neither.
 * @param {unknown} given
 * @returns {ID | undefined}
 */
function toID(given) {
  const isExact = typeof given === "bigint" || typeof given === "string" || Number.isSafeInteger(given);
  const digits = isExact ? DECIMAL.exec(String(given))?.[1] : undefined;
  if (digits === undefined || BigInt(digits) > MAX_UINT64) {
    return undefined;
  }
  return Number.isSafeInteger(Number(digits)) ? Number(digits) : digits;
}

/**
 * Reads one text frame, which has to be all of the bytes. It does not check the CRC.
 * @param {Uint8Array} bytes
 * @param {Limits} limits
 * @returns {Frame}
 */
function parseFrame(bytes, limits) {
  const newline = bytes.indexOf(LF);
  if (newline < 0) {
    throw invalidFrame("the event holds less than a frame");
  }
  if (newline >= limits.maxHeaderBytes) {
    throw new GS1Error("HEADER_TOO_LARGE", `a header is above the limit of ${limits.maxHeaderBytes} bytes (maxHeaderBytes)`);
  }
  const header = parseHeader(utf8Decoder.decode(bytes.subarray(0, newline)), limits);

  const flags = parseInt(header.get("flags") ?? "0", 16);
  if (flags & FLAG_COMPRESSED) {
    throw invalidFrame("the payload is compressed, which GS1 1.0 reserves");
  }
  const length = Number(requiredID(header, "len"));
  if (length > MAX_UINT32) {
    throw invalidFrame("the header has no len below 2^32");
  }
  if (length > limits.maxPayloadBytes) {
    throw payloadTooLarge(limits);
  }

  const start = newline + 1;
  const end = start + length;
  const endsThere = bytes.length === end || (bytes.length === end + 1 && bytes[end] === LF);
  if (!endsThere) {
    throw invalidFrame(`the event is not one frame with ${length} bytes of payload`);
  }
  const payload = bytes.subarray(start, end);
  if (bytes[newline - 1] === CR && payload.includes(CR)) {
    throw invalidFrame("the header and the payload both have a CR: were the line ends converted to CRLF?");
  }

  const final = header.get("final");
  return {
    sid: requiredID(header, "sid"),
    seq: BigInt(requiredID(header, "seq")),
    kind: parseKind(header.get("kind") ?? ""),
    final: final === "true" || final === "1" || (flags & FLAG_FINAL) !== 0,
    crc: header.get("crc")?.toLowerCase(),
    base: header.get("base")?.toLowerCase(),
    payload,
  };
}

/**
 * @param {Limits} limits
 * @returns {GS1Error}
 */
function payloadTooLarge(limits) {
  return new GS1Error("PAYLOAD_TOO_LARGE", `a payload is above the limit of ${limits.maxPayloadBytes} bytes (maxPayloadBytes)`);
}

/**
 * Returns the values of the keys that a header of version 1 may have.
 * @param {string} line
 * @param {Limits} limits
 * @returns {Map<string, string>}
 */
function parseHeader(line, limits) {
  const scanner = new Scanner(line, limits);
  if (!scanner.accept("@frame{")) {
    throw invalidFrame(`expected "@frame{", found ${excerpt(line)}`);
  }

  /** @type {Map<string, string>} */
  const header = new Map();
  while (!scanner.match(HEADER_END)) {
    const item = scanner.match(HEADER_ITEM);
    if (!item) {
      throw invalidFrame(`expected key=value or the header's end, found ${excerpt(line.slice(scanner.position))}`);
    }
    const [, key, written] = item;
    const form = HEADER_FORMS.get(key);
    if (!form) {
      continue; // A later version may define the key.
    }

    const value = form.exec(written)?.[1];
    if (value === undefined || header.has(key)) {
      throw invalidFrame(`the header's ${key}, ${excerpt(written)}, is malformed or repeated`);
    }
    if (key === "v" && value !== "1") {
      throw new GS1Error("VERSION_UNSUPPORTED", `version is ${value}, and only 1 is supported`);
    }
    header.set(key, value);
  }

  if (!header.has("v")) {
    throw invalidFrame("the header has no v");
  }
  return header;
}

/**
 * @param {Map<string, string>} header
 * @param {string} key
 * @returns {ID}
 */
function requiredID(header, key) {
  const id = toID(header.get(key));
  if (id === undefined) {
    throw invalidFrame(`the header has no ${key} below 2^64`);
  }
  return id;
}

/**
 * @param {string} text A name, a number or "unknown(N)".
 * @returns {string | number}
 */
function parseKind(text) {
  if (KINDS.includes(text)) {
    return text;
  }
  const number = Number(/\d+/.exec(text)?.[0]);
  if (Number.isNaN(number) || number > MAX_KIND) {
    throw invalidFrame(`the header's kind, ${excerpt(text)}, is not a known name or a number up to ${MAX_KIND}`);
  }
  return KINDS[number] ?? number;
}

/**
 * Returns the text frame of a ui event.
 * @param {ID | bigint} sid
 * @param {string} type
 * @param {object} fields
 * @returns {string}
 */
function spellEventFrame(sid, type, fields) {
  const id = toID(sid);
  if (id === undefined || id === CONTROL_SID) {
    throw new TypeError("gs1: a SID is a whole number below 2^64 other than 2^53-1, and above that a string or bigint");
  }
  if (typeof type !== "string" || new Parser(type, DEFAULT_LIMITS).word() !== type) {
    throw new TypeError("gs1: an event's type has to be one word, such as Cancel");
  }
  const value = fromJSON(JSON.parse(JSON.stringify(fields)));
  if (!hasKeys(value)) {
    throw new TypeError("gs1: an event's fields have to be an object");
  }

  const payload = type + spell(value, EXACT);
  const bytes = utf8Encoder.encode(payload);
  return `@frame{v=1 sid=${id} seq=0 kind=ui len=${bytes.length} crc=${crc32(bytes)}}\n${payload}\n`;
}

/** The names of the events that the specification spells as UIEvent@(type "progress" ...). */
const SPECIFICATION_TYPES = new Map([
  ["progress", "Progress"],
  ["log", "Log"],
  ["artifact", "Artifact"],
  ["metric", "Metric"],
]);

/**
 * Returns what a row or an event holds. Any kind may carry any bytes, so what is not GLYPH is no fault.
 * @param {Frame} frame
 * @param {Limits} limits
 * @returns {{type?: string, value?: Value, error?: GS1Error}}
 */
function contentOf(frame, limits) {
  const isEvent = frame.kind === "ui" || frame.kind === "err";
  if (!isEvent && frame.kind !== "row") {
    return {};
  }

  let value;
  try {
    value = new Parser(payloadText(frame.payload), limits).document();
  } catch (caught) {
    const error = asFault(caught);
    return error.code === "LIMIT_EXCEEDED" ? { error } : {};
  }
  if (!isEvent || !hasKeys(value)) {
    return { value };
  }

  const typeField = value.name === "UIEvent" ? value.get("type") : undefined;
  const type = typeof typeField === "string" ? SPECIFICATION_TYPES.get(typeField) : undefined;
  if (type) {
    return { type, value: value.with("type", undefined) };
  }
  return { type: value.name === "Err" ? "Error" : value.name, value };
}

/**
 * A Control is an event of the control SID. A field that it lacks is "" or undefined.
 * @typedef {object} Control
 * @property {string} type
 * @property {ID | undefined} sid
 * @property {ID | undefined} seq
 * @property {string} reason
 * @property {string} at
 * @property {string} code
 * @property {string} msg
 */

/**
 * @param {Frame} frame
 * @returns {Control}
 */
function parseControl(frame) {
  const { type = "", value } = contentOf(frame, { ...DEFAULT_LIMITS, maxStateBytes: MIB });
  const fields = hasKeys(value) ? value : Dict.of(new Map());

  /** @type {(key: string) => string} */
  const text = (key) => {
    const field = fields.get(key);
    return typeof field === "string" ? field : "";
  };
  return {
    type: frame.kind === "err" ? "Error" : type,
    sid: toID(fields.get("sid")),
    seq: toID(fields.get("seq")),
    reason: text("reason"),
    at: text("at"),
    code: text("code"),
    msg: text("msg"),
  };
}

/**
 * @typedef {object} ServerEvent
 * @property {string} name
 * @property {string} id The event's own, and not one left over from an earlier event.
 * @property {string} data It has a newline after each line, the last too.
 */

/** An EventParser reads the event stream format of the HTML Standard, in chunks that may end anywhere. */
class EventParser {
  /** @type {number | undefined} The milliseconds that the last retry field asked for, or undefined. */
  retry;

  #decoder = new TextDecoder(); // It drops a byte-order mark at the start.
  #line = "";
  #afterCR = false;
  /** @type {ServerEvent} */
  #event = { name: "", id: "", data: "" };

  /** @returns {number} The size of the event that is under way. */
  pending() {
    return this.#line.length + this.#event.data.length;
  }

  /**
   * Yields each event that a chunk completes.
   * @param {Uint8Array} chunk
   * @returns {Generator<ServerEvent>}
   */
  *parse(chunk) {
    const text = this.#decoder.decode(chunk, { stream: true });
    if (text === "") {
      return;
    }
    const endsCRLF = this.#afterCR && text.startsWith("\n");
    this.#afterCR = text.endsWith("\r");

    const lines = text.slice(endsCRLF ? 1 : 0).split(/\r\n|\r|\n/);
    lines[0] = this.#line + lines[0];
    this.#line = lines.pop() ?? "";
    for (const line of lines) {
      if (line !== "") {
        this.#addField(line);
        continue;
      }

      const event = this.#event;
      this.#event = { name: "", id: "", data: "" };
      if (event.data !== "" || event.id !== "") {
        yield event;
      }
    }
  }

  /**
   * Adds a line to the event. The standard has comments and unknown fields ignored.
   * @param {string} line
   */
  #addField(line) {
    const colon = line.indexOf(":");
    const name = colon < 0 ? line : line.slice(0, colon);
    const rest = line.slice(name.length + 1);
    const value = rest.startsWith(" ") ? rest.slice(1) : rest;

    if (name === "data") {
      this.#event.data += `${value}\n`;
    } else if (name === "event") {
      this.#event.name = value;
    } else if (name === "id" && !value.includes("\0")) {
      this.#event.id = value;
    } else if (name === "retry" && /^\d+$/.test(value)) {
      this.retry = Number(value);
    }
  }
}

/**
 * Returns the frame in an event, or undefined if the event is of another sort.
 * @param {ServerEvent} event
 * @param {Limits} limits
 * @returns {Frame | undefined}
 */
function frameOf({ name, data }, limits) {
  if (data === "") {
    return undefined;
  }
  if (name === "" || name === "message") {
    return parseFrame(utf8Encoder.encode(data), limits);
  }
  if (name !== "gs1-base64") {
    return undefined;
  }

  const base64 = data.replaceAll("\n", "");
  if (!isBase64(base64)) {
    throw invalidFrame("the event is not base64");
  }
  return parseFrame(decodeBase64(base64), limits);
}

// ---- 8. The state of each SID ----

/**
 * A Delivery is an Update before it is given the form that the application sees.
 * @typedef {object} Delivery
 * @property {Frame} [frame]
 * @property {ID} [sid] The SID of a fault that has no frame.
 * @property {boolean} [dropped] Whether the frame was not acted on.
 * @property {Value} [state]
 * @property {boolean} [changed]
 * @property {GS1Error} [error]
 */

/** What the reasons of a Reset mean. */
const RESET_CAUSES = new Map([
  ["CURSOR_INVALID", "the cursor is garbled"],
  ["CURSOR_EXPIRED", "the feed's log no longer reaches back to the cursor"],
  ["NEW_RUN", "the source has started anew"],
  ["LATE_JOIN", "the feed's log no longer reaches back to its first frame"],
]);

// This many requests for a doc keep a URL short enough.
const MAX_RESYNCS = 128;

/** A Stream is what is known of one SID. */
class Stream {
  /** @type {bigint | undefined} The last seq, or undefined if the next may be any. */
  seq;
  /** @type {Value | undefined} The last good state, if there has been one. */
  state;
  /** Whether a doc or patch was missed, so that no patch applies until a doc. */
  behind = false;
  /** Whether that has been reported, and a doc is wanted. */
  awaitsDoc = false;
  /** Whether this connection has said that the SID is visible. */
  listed = false;
}

/** A Tracker checks frames and keeps each SID's state. It does no I/O. */
class Tracker {
  #limits;
  /** @type {Map<ID, Stream>} */
  #open = new Map();
  /** @type {Map<ID, Stream>} The ended SIDs, oldest first and without their states. */
  #ended = new Map();
  #stateBytes = 0;

  /** @type {Set<ID>} The SIDs that need a doc. */
  #wanted = new Set();
  /** @type {Set<ID>} Those of them whose doc this connection has asked for. */
  #asked = new Set();

  /** Whether what lies before the cursor is the application's own concern, and so no gap. */
  #skipsPast;
  /** @type {Map<ID, bigint>} The seq up to which each SID's frames are not expected. */
  #passed = new Map();

  /**
   * @param {Limits} limits
   * @param {boolean} startsAtCursor
   */
  constructor(limits, startsAtCursor) {
    this.#limits = limits;
    this.#skipsPast = startsAtCursor;
  }

  /** @returns {ID[]} The SIDs whose docs a new connection is to ask for. */
  reconnect() {
    for (const [, stream] of this.#known()) {
      stream.listed = false;
    }
    this.#asked = new Set([...this.#wanted].slice(0, MAX_RESYNCS));
    return [...this.#asked];
  }

  /** @returns {boolean} Whether docs are wanted, and this connection will bring none of them. */
  needsReconnect() {
    return this.#wanted.size > 0 && this.#asked.size === 0;
  }

  /**
   * @param {Frame} frame
   * @returns {boolean} Whether it is a final frame that came before, and comes again in answer to a request.
   */
  repeatsEnd({ sid, seq, final }) {
    return Boolean(final) && this.#wanted.has(sid) && this.#ended.get(sid)?.seq === BigInt(seq);
  }

  /**
   * Takes a frame of any SID but the control SID.
   * @param {Frame} frame
   * @returns {Delivery}
   */
  accept(frame) {
    if (frame.kind === "ack") {
      return this.drop(frame, undefined); // Its seq is that of the frame which it acknowledges.
    }
    const refusal = this.#refusalOf(frame);
    if (refusal) {
      return this.drop(frame, refusal);
    }

    const stream = this.#ensureOpen(frame.sid);
    let error = this.#advance(stream, frame);
    let changed = false;
    try {
      changed = this.#apply(stream, frame);
    } catch (caught) {
      error = asFault(caught);
    }

    const { state } = stream;
    if (frame.final) {
      if (stream.behind) {
        error ??= new GS1Error("NO_STATE", "the SID ends, and its state here is not the sender's");
      }
      this.#end(frame.sid, stream);
    }
    return { frame, state, changed, error };
  }

  /**
   * Returns the delivery of a frame that is not acted on.
   * @param {Frame} frame
   * @param {GS1Error | undefined} error
   * @returns {Delivery}
   */
  drop(frame, error) {
    return { frame, dropped: true, state: this.#open.get(frame.sid)?.state, error };
  }

  /**
   * Obeys an event of the control SID, and returns the faults that it reports.
   * @param {Control} control
   * @returns {Delivery[]}
   */
  obey(control) {
    const { type, sid } = control;
    switch (type) {
      case "Reset":
        return sid === undefined ? this.#resetAll(control.reason) : this.#reset(sid, control.reason);
      case "Removed":
        return sid === undefined ? [] : this.#remove(sid);
      case "Visible":
        return sid === undefined ? [] : this.#list(sid, control.seq);
      case "VisibleEnd":
        this.#skipsPast = false;
        return this.#known().flatMap(([known, stream]) => (stream.listed ? [] : this.#remove(known)));
      case "CaughtUp":
        this.#skipsPast = false;
        return [];
      case "Error": {
        const code = printable(control.code);
        return [{ error: new GS1Error(code, `the peer reports: ${printable(control.msg) || code}`) }];
      }
    }
    return [];
  }

  /**
   * Returns why a frame has to be dropped, if it has.
   * @param {Frame} frame
   * @returns {GS1Error | undefined}
   */
  #refusalOf({ sid, seq }) {
    const ended = this.#ended.get(sid);
    if (ended) {
      return new GS1Error("AFTER_FINAL", `the SID ended at seq ${ended.seq}`);
    }
    if (!this.#hasRoomFor(sid)) {
      return new GS1Error("LIMIT_EXCEEDED", `the frame is dropped, since ${this.#open.size} SIDs are open already (maxSIDs)`);
    }
    const last = this.#open.get(sid)?.seq;
    if (last !== undefined && seq <= last) {
      return new GS1Error("SEQ_DUP", `a duplicate: the SID is at seq ${last}`);
    }
    return undefined;
  }

  /**
   * Moves a stream to a frame's seq, and returns the gap before that, if any.
   * @param {Stream} stream
   * @param {Frame} frame
   * @returns {GS1Error | undefined}
   */
  #advance(stream, frame) {
    const expected = stream.seq === undefined ? frame.seq : stream.seq + 1n;
    stream.seq = frame.seq;
    if (frame.seq === expected) {
      return undefined;
    }

    // Any of the lost frames may have been a patch, which only a doc makes up for.
    if (stream.state !== undefined && frame.kind !== "doc") {
      this.#wantDoc(frame.sid, stream);
    }
    return new GS1Error("SEQ_GAP", `frames are missing: expected seq ${expected}`);
  }

  /**
   * Applies a doc or a patch, and reports whether the state has changed. It throws a frame's fault.
   * @param {Stream} stream
   * @param {Frame} frame
   * @returns {boolean}
   */
  #apply(stream, frame) {
    if (frame.kind === "doc") {
      // Even a doc that is refused answers the request, since another would bring the same one.
      this.#stopWanting(frame.sid);
      stream.behind = true;
      this.#setState(stream, new Parser(payloadText(frame.payload), this.#limits).document());
      stream.behind = false;
      return true;
    }
    if (frame.kind !== "patch" || stream.awaitsDoc) {
      return false;
    }

    try {
      this.#setState(stream, this.#patched(stream, frame));
      return true;
    } catch (caught) {
      this.#wantDoc(frame.sid, stream);
      throw caught;
    }
  }

  /**
   * @param {Stream} stream
   * @param {Frame} frame
   * @returns {Value}
   */
  #patched({ state, behind }, { base, payload }) {
    if (state === undefined || behind) {
      throw new GS1Error("NO_STATE", "a patch came, and there is no state to apply it to");
    }
    const hash = base === undefined ? undefined : checkBase(state, base);
    return applyPatch(state, payloadText(payload), this.#limits, hash);
  }

  /**
   * @param {Stream} stream
   * @param {Value | undefined} state
   */
  #setState(stream, state) {
    const before = stream.state === undefined ? 0 : weigh(stream.state);
    const after = state === undefined ? 0 : weigh(state);
    const total = this.#stateBytes - before + after;
    if (total > this.#limits.maxStateBytes) {
      const reason = `the states would be above the limit of ${this.#limits.maxStateBytes} bytes (maxStateBytes)`;
      throw new GS1Error("LIMIT_EXCEEDED", reason);
    }
    this.#stateBytes = total;
    stream.state = state;
  }

  /**
   * @param {ID} sid
   * @param {Stream} stream
   */
  #wantDoc(sid, stream) {
    stream.behind = true;
    stream.awaitsDoc = true;
    if (this.#wanted.size < this.#limits.maxSIDs) {
      this.#wanted.add(sid);
    }
  }

  /** @param {ID} sid */
  #stopWanting(sid) {
    this.#wanted.delete(sid);
    this.#asked.delete(sid);
    const stream = this.#open.get(sid);
    if (stream) {
      stream.awaitsDoc = false;
    }
  }

  /** @returns {[ID, Stream][]} */
  #known() {
    return [...this.#open, ...this.#ended];
  }

  /**
   * @param {ID} sid
   * @returns {boolean}
   */
  #hasRoomFor(sid) {
    return this.#open.has(sid) || this.#open.size < this.#limits.maxSIDs;
  }

  /**
   * @param {ID} sid
   * @returns {Stream}
   */
  #ensureOpen(sid) {
    const stream = this.#open.get(sid) ?? new Stream();
    this.#open.set(sid, stream);
    return stream;
  }

  /**
   * @param {ID} sid
   * @param {Stream} stream
   */
  #end(sid, stream) {
    this.#setState(stream, undefined);
    this.#open.delete(sid);
    this.#ended.set(sid, stream);
    if (this.#ended.size > this.#limits.maxSIDs) {
      const [oldest] = this.#ended.keys();
      this.#ended.delete(oldest);
    }
  }

  /**
   * Drops all that is known of a SID, and reports whether that was anything.
   * @param {ID} sid
   * @returns {boolean}
   */
  #forget(sid) {
    const stream = this.#open.get(sid) ?? this.#ended.get(sid);
    if (stream) {
      this.#setState(stream, undefined);
    }
    this.#stopWanting(sid);
    this.#passed.delete(sid);
    this.#open.delete(sid);
    this.#ended.delete(sid);
    return stream !== undefined;
  }

  /**
   * @param {string} reason
   * @returns {Delivery[]}
   */
  #resetAll(reason) {
    this.#open.clear();
    this.#ended.clear();
    this.#wanted.clear();
    this.#asked.clear();
    this.#passed.clear();
    this.#stateBytes = 0;
    return [{ error: gapError("frames may be missing, and every SID starts afresh", reason) }];
  }

  /**
   * @param {ID} sid
   * @param {string} reason
   * @returns {Delivery[]}
   */
  #reset(sid, reason) {
    if (reason !== "RESYNC" && reason !== "NO_STATE") {
      this.#forget(sid);
      if (this.#hasRoomFor(sid)) {
        this.#ensureOpen(sid).listed = true;
      }
      return [{ sid, error: gapError("frames may be missing", reason) }];
    }

    const stream = this.#open.get(sid);
    if (stream) {
      stream.seq = undefined;
    }
    if (reason === "RESYNC") {
      this.#ended.delete(sid);
      return []; // The doc stays wanted, in case the connection breaks before it comes.
    }

    // The stream goes on waiting, for its sender's next doc.
    this.#wanted.delete(sid);
    this.#asked.delete(sid);
    return [{ sid, state: stream?.state, error: new GS1Error("NO_STATE", "the feed has no state to send") }];
  }

  /**
   * @param {ID} sid
   * @returns {Delivery[]}
   */
  #remove(sid) {
    const wasKnown = this.#forget(sid);
    return wasKnown ? [{ sid, error: new GS1Error("SID_REMOVED", "the feed no longer has the SID for this client") }] : [];
  }

  /**
   * Notes that a SID is visible.
   * @param {ID} sid
   * @param {ID | undefined} passed The last seq of it that lies before the cursor.
   * @returns {Delivery[]}
   */
  #list(sid, passed) {
    const known = this.#open.get(sid) ?? this.#ended.get(sid);
    if (known) {
      known.listed = true;
    }
    if (passed === undefined) {
      return [];
    }

    const seq = BigInt(passed);
    const hasFrames = seq <= (known?.seq ?? -1n);
    const isExcused = seq <= (this.#passed.get(sid) ?? -1n);
    if (hasFrames || isExcused) {
      return [];
    }
    if (this.#passed.has(sid) || this.#passed.size < this.#limits.maxSIDs) {
      this.#passed.set(sid, seq);
    }
    return this.#skipsPast && !known ? [] : [this.#missStart(sid)];
  }

  /**
   * Reports that a SID has frames before the cursor which never came, and asks for its doc.
   * @param {ID} sid
   * @returns {Delivery}
   */
  #missStart(sid) {
    const error = new GS1Error("SEQ_GAP", "frames are missing: the SID became visible while the client was away");
    if (!this.#hasRoomFor(sid)) {
      return { sid, error };
    }

    this.#ended.delete(sid);
    const stream = this.#ensureOpen(sid);
    stream.listed = true;
    stream.seq = undefined;
    this.#wantDoc(sid, stream);
    return { sid, state: stream.state, error };
  }
}

/**
 * @param {string} consequence
 * @param {string} reason That of a Reset.
 * @returns {GS1Error}
 */
function gapError(consequence, reason) {
  const explanation = RESET_CAUSES.get(reason) ?? `the peer reset the stream (${excerpt(reason)})`;
  return new GS1Error("SEQ_GAP", `${consequence}: ${explanation}`, { cause: printable(reason) });
}

/**
 * Returns the hash of a state, having checked that a frame's base names that state.
 * @param {Value} state
 * @param {string} base
 * @returns {string}
 */
function checkBase(state, base) {
  let hash;
  try {
    hash = glyph.hash(state);
  } catch (caught) {
    throw new GS1Error("BASE_MISMATCH", `the patch has a base, and the state has no hash: ${asFault(caught).reason}`);
  }

  // Senders that follow the specification's Python example give the fingerprint.
  if (hash !== base && glyph.fingerprint(state) !== base) {
    throw baseMismatch(base, hash);
  }
  return hash;
}

// A feed answers this cursor, of run 0 and position 0, with a gap and its current states.
const NOWHERE = "0".repeat(32) + crc32(new Uint8Array(16));

/**
 * A Bookmark is a place in a feed. If only some events have an id, a connection that resumes
 * repeats the frames after the last. The Bookmark counts those by SID, and so drops just the repeats.
 */
class Bookmark {
  /**
   * For each SID, how many frames since the cursor any connection has delivered, how
   * many this one has brought, and the highest seq among them.
   * @type {Map<ID, {delivered: number, seen: number, highest: bigint}>}
   */
  #since = new Map();
  #maxSIDs;

  /**
   * @param {string} cursor
   * @param {number} maxSIDs
   */
  constructor(cursor, maxSIDs) {
    this.cursor = cursor;
    this.#maxSIDs = maxSIDs;
  }

  /** Prepares for a new connection, which starts from the cursor. */
  reconnect() {
    for (const overlap of this.#since.values()) {
      overlap.seen = 0;
    }
  }

  /**
   * Records a frame, and reports whether it is new and not a repeat.
   * @param {Frame} frame
   * @returns {boolean}
   */
  admit({ sid, seq }) {
    const overlap = this.#since.get(sid) ?? { delivered: 0, seen: 0, highest: seq };
    overlap.seen++;
    const isNew = overlap.seen > overlap.delivered || seq > overlap.highest;
    if (isNew) {
      overlap.delivered = overlap.seen;
      overlap.highest = seq > overlap.highest ? seq : overlap.highest;
    }
    if (this.#since.size < this.#maxSIDs) {
      this.#since.set(sid, overlap);
    }
    return isNew;
  }

  /** @param {Control} control */
  obey({ type, sid, at }) {
    if (type === "Cursor") {
      this.move(at);
    } else if (type === "Reset" && sid === undefined) {
      this.cursor = NOWHERE;
      this.#since.clear();
    } else if ((type === "Reset" || type === "Removed") && sid !== undefined) {
      this.#since.delete(sid);
    }
  }

  /** @param {string} cursor It covers all that this connection has brought. "" is no cursor. */
  move(cursor) {
    if (cursor === "") {
      return;
    }
    this.cursor = cursor;
    for (const [sid, overlap] of this.#since) {
      // What only an earlier connection has brought is still to be repeated.
      overlap.delivered -= overlap.seen;
      overlap.seen = 0;
      if (overlap.delivered <= 0) {
        this.#since.delete(sid);
      }
    }
  }
}

// ---- 9. HTTP ----

const EVENT_STREAM = "text/event-stream";
const STATUS_OK = 200;
const STATUS_NO_CONTENT = 204;
const STATUS_REQUEST_TIMEOUT = 408;
const STATUS_TOO_MANY_REQUESTS = 429;
const STATUS_SERVER_ERROR = 500;

// A timer that is set for longer than this fires at once.
const MAX_TIMER_MS = 2 ** 31 - 1;

/** An Exchange is one request with its response. Each of its waits ends on an abort or on silence. */
class Exchange {
  #controller = new AbortController();
  #parent;
  #timeout;
  /** @type {ReadableStreamDefaultReader<Uint8Array> | undefined} */
  #body;

  /**
   * @param {AbortSignal | undefined} parent
   * @param {number} timeout
   */
  constructor(parent, timeout) {
    parent?.throwIfAborted();
    parent?.addEventListener("abort", this.#onParentAbort);
    this.#parent = parent;
    this.#timeout = timeout;
  }

  #onParentAbort = () => this.close(this.#parent?.reason);

  /**
   * Sends the request, and waits for the head of the response.
   * @param {URL} url
   * @param {{method: string, headers: Record<string, string>, body?: string}} init
   * @param {Options} options
   * @returns {Promise<Response>}
   */
  async send(url, init, options) {
    const given = options.headers;
    const headers = new Headers(await this.#wait(async () => (typeof given === "function" ? given() : given)));
    for (const [name, value] of Object.entries(init.headers)) {
      headers.set(name, value);
    }

    const { fetch = globalThis.fetch, credentials } = options;
    const { signal } = this.#controller;
    const response = await this.#wait(async () => {
      return fetch(url.href, { ...init, headers: Object.fromEntries(headers), credentials, signal, cache: "no-store" });
    });
    this.#body = response.body?.getReader();
    return response;
  }

  /** @returns {Promise<Uint8Array | undefined>} The next chunk of the body, or undefined at its end. */
  async read() {
    const result = await this.#wait(async () => this.#body?.read());
    return result?.value;
  }

  /**
   * Ends the exchange.
   * @param {unknown} [reason] What any wait throws from here on.
   */
  close(reason) {
    this.#parent?.removeEventListener("abort", this.#onParentAbort);
    this.#controller.abort(reason);
    this.#body?.cancel().catch(() => {}); // A body that has failed is closed already.
  }

  /**
   * Runs one step. Only the time spent here counts as silence, so a slow consumer is no dead link.
   * @template T
   * @param {() => Promise<T>} step
   * @returns {Promise<T>}
   */
  async #wait(step) {
    const { signal } = this.#controller;
    signal.throwIfAborted();
    const timer = setTimeout(() => {
      this.close(new GS1Error("PEER_SILENT", `the server has sent nothing for ${this.#timeout} ms (timeout)`));
    }, Math.min(this.#timeout, MAX_TIMER_MS));

    try {
      return await abortable(step(), signal);
    } catch (caught) {
      signal.throwIfAborted();
      throw new GS1Error("STREAM_CUT", `the request failed: ${describe(caught)}`);
    } finally {
      clearTimeout(timer);
    }
  }
}

/**
 * Settles as a promise does, unless a signal aborts first.
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
function abortable(promise, signal) {
  return new Promise((resolve, reject) => {
    const onAbort = () => reject(signal.reason);
    signal.addEventListener("abort", onAbort);
    promise.then(resolve, reject).finally(() => signal.removeEventListener("abort", onAbort));
    if (signal.aborted) {
      onAbort();
    }
  });
}

/**
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function sleep(milliseconds, signal) {
  let timer;
  const elapsed = new Promise((resolve) => {
    timer = setTimeout(resolve, milliseconds);
  });
  try {
    await abortable(elapsed, signal);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Returns what fetch has thrown as text, without any URL's query, which may hold a token.
 * @param {unknown} caught
 * @returns {string}
 */
function describe(caught) {
  const cause = caught instanceof Error && caught.cause instanceof Error ? ` (${caught.cause.message})` : "";
  const text = caught instanceof Error ? caught.message : String(caught);
  return printable((text + cause).replace(/\?\S+/g, ""));
}

/**
 * Returns the fault of a response with the wrong status. Its code is REFUSED if trying again cannot help.
 * @param {number} status
 * @param {string} [reason]
 * @returns {GS1Error}
 */
function statusError(status, reason) {
  const isTemporary = status === STATUS_REQUEST_TIMEOUT || status === STATUS_TOO_MANY_REQUESTS || status >= STATUS_SERVER_ERROR;
  return new GS1Error(isTemporary ? "STREAM_CUT" : "REFUSED", reason || `the server answers ${status}`, { status });
}

/**
 * @param {Response} response
 * @returns {string}
 */
function mediaTypeOf(response) {
  const [mediaType] = (response.headers.get("Content-Type") ?? "").split(";");
  return mediaType.trim().toLowerCase();
}

/**
 * Returns the milliseconds that a response's Retry-After asks for, or 0.
 * @param {Response} response
 * @returns {number}
 */
function retryAfter(response) {
  const value = response.headers.get("Retry-After") ?? "";
  if (/^\d+$/.test(value)) {
    return Number(value) * 1000;
  }

  // A date is by the server's clock, which may differ from ours.
  const now = Date.parse(response.headers.get("Date") ?? "") || Date.now();
  const wait = Date.parse(value) - now;
  return wait > 0 ? wait : 0;
}

/**
 * Returns the server's own words for a refusal, or "" if the body is not plain text.
 * @param {Exchange} exchange
 * @param {Response} response
 * @returns {Promise<string>}
 */
async function readReason(exchange, response) {
  if (mediaTypeOf(response) !== "text/plain") {
    return "";
  }

  const decoder = new TextDecoder();
  let text = "";
  while (text.length < KIB) {
    const chunk = await exchange.read().catch(() => undefined); // The status says enough without the rest.
    if (!chunk) {
      break;
    }
    text += decoder.decode(chunk, { stream: true });
  }
  return printable(text);
}

/**
 * Resolves a URL as fetch would. Its errors leave the URL out, since that may hold a token.
 * @param {string | URL} given
 * @returns {URL}
 */
function resolveURL(given) {
  let url;
  try {
    url = new URL(given, globalThis.document?.baseURI ?? globalThis.location?.href);
  } catch {
    throw new TypeError("gs1: the URL is malformed, or is relative outside a page");
  }
  if (url.protocol !== "http:" && url.protocol !== "https:") {
    throw new TypeError("gs1: the URL has to be http or https");
  }
  if (url.username !== "" || url.password !== "") {
    throw new TypeError("gs1: fetch takes no user or password in a URL: use the option headers");
  }
  return url;
}

/**
 * Returns a URL without its cursor, and with more parameters. The rest of the query stays as it was written.
 * @param {URL} url
 * @param {string[]} added
 * @returns {URL}
 */
function withParams(url, added) {
  const given = url.search.slice("?".length).split("&");
  const kept = given.filter((param) => param !== "" && !param.startsWith("cursor="));

  const result = new URL(url);
  result.search = [...kept, ...added].join("&");
  return result;
}

// ---- 10. Following ----

const MIN_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 5000;

// This keeps one mistaken answer from parking a client for good.
const MAX_ASKED_WAIT_MS = 60 * 60 * 1000;

// A fault that comes this long after the last request for a doc is a new one, and not a repeat.
const HEALED_AFTER_MS = 6 * MAX_BACKOFF_MS;

/** The codes of the faults that another connection might not have. */
const TEMPORARY_CODES = new Set(["STREAM_CUT", "PEER_SILENT", "CRC_MISMATCH"]);

/** RESYNC ends a connection so that the next can ask for docs, since SSE has no way back. */
const RESYNC = new GS1Error("NO_STATE", "a doc is needed");

/** A Backoff doubles its delay. Each pause is random, so that clients which failed together come back apart. */
class Backoff {
  #delay = 0;

  /**
   * @param {number} [asked] The least that the pause may be.
   * @returns {number} The next pause, in milliseconds.
   */
  next(asked = 0) {
    this.#delay = Math.min(Math.max(2 * this.#delay, MIN_BACKOFF_MS), MAX_BACKOFF_MS);
    const half = this.#delay / 2;
    return Math.max(half, asked) + Math.random() * half;
  }

  /** Makes the next pause the shortest again. */
  reset() {
    this.#delay = 0;
  }
}

/**
 * An Attempt is how far one connection got.
 * @typedef {object} Attempt
 * @property {number} openedAt When the stream began, or Infinity.
 * @property {boolean} broughtFrames
 * @property {number} retryAfter The milliseconds that a refusal asked for.
 */

/** A Follower is a client of a feed. It connects once a loop over it starts. */
class Follower {
  #url;
  #options;
  #limits;
  #tracker;
  #bookmark;
  #closing = new AbortController();
  #updates = this.#run();

  /** The least pause before a connection, from the stream's retry field. */
  #retry = 0;

  // Requests for docs have pauses of their own, during which the connection goes on.
  #resyncPauses = new Backoff();
  #lastResyncAt = -Infinity;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #resyncTimer;

  /**
   * @param {string | URL} url
   * @param {Options} options
   */
  constructor(url, options) {
    this.#url = resolveURL(url);
    this.#options = { ...options };
    this.#limits = limitsOf(options);

    const cursor = options.cursor || this.#url.searchParams.get("cursor") || "";
    this.#tracker = new Tracker(this.#limits, cursor !== "");
    this.#bookmark = new Bookmark(cursor, this.#limits.maxSIDs);
  }

  /** @returns {AsyncGenerator<Update, void>} */
  [Symbol.asyncIterator]() {
    return this.#updates;
  }

  /** Closes the connection, and ends the loop without an error. */
  close() {
    this.#closing.abort();
  }

  /**
   * Sends a ui event to the application, and resolves once that has taken it. It is tried only once.
   * @param {ID | bigint} sid
   * @param {string} type One word, such as "Cancel".
   * @param {object} [fields] They are converted as by JSON.stringify.
   * @returns {Promise<void>}
   */
  async send(sid, type, fields = {}) {
    const body = spellEventFrame(sid, type, fields);
    const init = { method: "POST", headers: { "Content-Type": "application/gs1" }, body };
    const exchange = new Exchange(this.#options.signal, this.#limits.timeout);
    try {
      const response = await exchange.send(withParams(this.#url, []), init, this.#options);
      if (response.status !== STATUS_NO_CONTENT) {
        throw statusError(response.status, await readReason(exchange, response));
      }
    } finally {
      exchange.close();
    }
  }

  /** @returns {AsyncGenerator<Update, void>} */
  async *#run() {
    const { signal } = this.#options;
    const closed = this.#closing.signal;
    const close = () => this.close();
    signal?.throwIfAborted();
    signal?.addEventListener("abort", close);

    try {
      yield* this.#reconnectForever();
    } catch (caught) {
      if (!closed.aborted) {
        throw caught;
      }
      signal?.throwIfAborted();
    } finally {
      signal?.removeEventListener("abort", close);
    }
  }

  /** @returns {AsyncGenerator<Update, void>} */
  async *#reconnectForever() {
    const closed = this.#closing.signal;
    const pauses = new Backoff();
    let lastSeen = performance.now();
    for (;;) {
      /** @type {Attempt} */
      const attempt = { openedAt: Infinity, broughtFrames: false, retryAfter: 0 };
      const error = yield* this.#attempt(attempt);
      closed.throwIfAborted();

      // A connection that is dropped at once, with nothing new, does not count as the feed being back.
      const now = performance.now();
      if (attempt.broughtFrames || now - attempt.openedAt > MAX_BACKOFF_MS) {
        lastSeen = now;
        pauses.reset();
      }
      if (error === RESYNC) {
        continue;
      }
      if (!TEMPORARY_CODES.has(error.code)) {
        throw error;
      }

      const asked = Math.min(Math.max(attempt.retryAfter, this.#retry), MAX_ASKED_WAIT_MS);
      const { retryFor } = this.#limits;
      if (now - lastSeen + asked >= retryFor) {
        const reason = `the feed is not back within ${retryFor} ms (retryFor): ${error.reason}`;
        throw new GS1Error(error.code, reason, { status: error.status });
      }
      const delay = pauses.next(asked);
      this.#options.onStatus?.("waiting", { error, delay });
      await sleep(delay, closed);
    }
  }

  /**
   * Follows one connection, and returns why it ended.
   * @param {Attempt} attempt
   * @returns {AsyncGenerator<Update, GS1Error>}
   */
  async *#attempt(attempt) {
    const exchange = new Exchange(this.#closing.signal, this.#limits.timeout);
    const events = new EventParser();
    const longestEvent = (4 / 3) * (this.#limits.maxHeaderBytes + this.#limits.maxPayloadBytes) + KIB;
    try {
      await this.#connect(exchange, attempt);
      for (let chunk = await exchange.read(); chunk; chunk = await exchange.read()) {
        for (const event of events.parse(chunk)) {
          for (const update of this.#receive(event, attempt)) {
            this.#closing.signal.throwIfAborted();
            yield update;
          }
          this.#scheduleResync(exchange);
        }
        if (events.pending() > longestEvent) {
          return payloadTooLarge(this.#limits);
        }
      }
      return new GS1Error("STREAM_CUT", "the server ended the stream");
    } catch (caught) {
      return asFault(caught);
    } finally {
      this.#retry = events.retry ?? this.#retry;
      clearTimeout(this.#resyncTimer);
      this.#resyncTimer = undefined;
      exchange.close();
    }
  }

  /**
   * Asks for the stream from the bookmark on.
   * @param {Exchange} exchange
   * @param {Attempt} attempt
   * @returns {Promise<void>}
   */
  async #connect(exchange, attempt) {
    this.#options.onStatus?.("connecting");
    this.#bookmark.reconnect();
    const resync = this.#tracker.reconnect();

    // All of this goes in the query, since another origin would have to allow a header such as Last-Event-ID.
    const params = ["caughtup=1", ...resync.map((sid) => `resync=${sid}`)];
    if (this.#bookmark.cursor !== "") {
      params.push(`cursor=${encodeURIComponent(this.#bookmark.cursor)}`);
    }
    const url = withParams(this.#url, params);
    const response = await exchange.send(url, { method: "GET", headers: { Accept: EVENT_STREAM } }, this.#options);

    if (response.status !== STATUS_OK) {
      attempt.retryAfter = retryAfter(response);
      throw statusError(response.status);
    }
    const mediaType = mediaTypeOf(response);
    if (mediaType !== EVENT_STREAM) {
      throw new GS1Error("REFUSED", `the server sends ${excerpt(mediaType)}, and not an event stream`);
    }
    attempt.openedAt = performance.now();
    this.#options.onStatus?.("catching-up");
  }

  /**
   * Acts on an event, and yields the updates that come of it.
   * @param {ServerEvent} event
   * @param {Attempt} attempt
   * @returns {Generator<Update>}
   */
  *#receive(event, attempt) {
    this.#closing.signal.throwIfAborted();
    const frame = frameOf(event, this.#limits);
    if (frame?.crc !== undefined && frame.crc !== crc32(frame.payload)) {
      // The cursor stays before the frame, so the next connection fetches it again.
      const error = new GS1Error("CRC_MISMATCH", `crc is ${crc32(frame.payload)}, and the header says ${frame.crc}`);
      yield this.#updateOf(frame.sid === CONTROL_SID ? { error } : this.#tracker.drop(frame, error));
      throw error;
    }

    /** @type {Delivery[]} */
    let deliveries = [];
    if (frame?.sid === CONTROL_SID) {
      deliveries = this.#obey(parseControl(frame));
    } else if (frame && this.#bookmark.admit(frame) && !this.#tracker.repeatsEnd(frame)) {
      attempt.broughtFrames = true;
      deliveries = [this.#tracker.accept(frame)];
    }

    this.#bookmark.move(event.id);
    for (const delivery of deliveries) {
      yield this.#updateOf(delivery);
    }
  }

  /**
   * @param {Control} control
   * @returns {Delivery[]}
   */
  #obey(control) {
    this.#bookmark.obey(control);
    if (control.type === "CaughtUp") {
      this.#options.onStatus?.("caught-up");
    }
    return this.#tracker.obey(control);
  }

  /**
   * Arranges to end a connection, if only another can bring the docs that are wanted.
   * @param {Exchange} exchange
   */
  #scheduleResync(exchange) {
    if (this.#resyncTimer !== undefined || !this.#tracker.needsReconnect()) {
      return;
    }
    if (performance.now() - this.#lastResyncAt > HEALED_AFTER_MS) {
      this.#resyncPauses.reset();
    }

    this.#resyncTimer = setTimeout(() => {
      this.#resyncTimer = undefined;
      // The sender may have sent a doc by itself in the meantime.
      if (this.#tracker.needsReconnect()) {
        this.#lastResyncAt = performance.now();
        exchange.close(RESYNC);
      }
    }, this.#resyncPauses.next());
  }

  /**
   * @param {Delivery} delivery
   * @returns {Update}
   */
  #updateOf({ frame, sid = frame?.sid, dropped, state = null, changed = false, error }) {
    const taken = dropped ? undefined : frame;
    const content = taken ? contentOf(taken, this.#limits) : {};
    const update = {
      sid,
      seq: toID(frame?.seq),
      kind: frame?.kind,
      final: taken?.final ?? false,
      // A state that nobody reads is never made.
      get state() {
        return toJSON(state);
      },
      get stateText() {
        return spell(state, EXACT);
      },
      changed,
      type: content.type,
      value: content.value === undefined ? undefined : toJSON(content.value),
      payload: frame?.payload ?? new Uint8Array(),
      cursor: this.#bookmark.cursor,
      error: error ?? content.error,
    };

    // These would swamp an update that is logged, copied or written as JSON.
    return Object.defineProperties(update, { stateText: { enumerable: false }, payload: { enumerable: false } });
  }
}

/**
 * Follows the feed at a URL, which in a page may be relative. The result is an async
 * iterable of updates. It reconnects by itself, and gives each frame once and in order.
 *
 * A feed has no end of its own. Leaving the loop closes the connection, and so does close.
 * The loop throws a GS1Error if the server refuses for good, or sends what cannot be read.
 *
 * @param {string | URL} url
 * @param {Options} [options]
 * @returns {Follower}
 */
export function follow(url, options = {}) {
  return new Follower(url, options);
}
