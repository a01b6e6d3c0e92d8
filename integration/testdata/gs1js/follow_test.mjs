// These test follow against scripted servers. Time is mocked wherever a test would have to wait.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { setImmediate as turn } from "node:timers/promises";
import { follow, glyph } from "./gs1.mjs";

const FEED = "http://127.0.0.1/events";
const CONTROL = 2 ** 53 - 1;
const HEADERS = { "Content-Type": "text/event-stream; charset=utf-8" };

// Returns the event of one frame. The keys of more go in its header, except for id.
function frame(sid, seq, kind, payload, { id, ...more } = {}) {
  const keys = Object.entries(more).map(([key, value]) => ` ${key}=${value}`);
  const text = `@frame{v=1 sid=${sid} seq=${seq} kind=${kind} len=${Buffer.byteLength(payload)}${keys.join("")}}\n${payload}`;
  return `${text.replace(/^/gm, "data: ")}\n${id ? `id: ${id}\n` : ""}\n`;
}

const patch = (sid, seq, lines, more) => frame(sid, seq, "patch", `@patch\n${lines}\n@end`, more);
const control = (event, more) => frame(CONTROL, 0, "ui", event, more);
const hashOf = (text) => glyph.hash(glyph.parse(text));
const WRONG_BASE = { base: "0".repeat(64) };

// A response that stays open after its chunks.
function open(...chunks) {
  const start = (body) => chunks.forEach((chunk) => body.enqueue(Buffer.from(chunk)));
  return new Response(new ReadableStream({ start }), { headers: HEADERS });
}

const cut = (...events) => new Response(events.join(""), { headers: HEADERS });

// Follows a server that gives these responses in turn, and then stays silent.
function scripted(responses, options = {}, url = FEED) {
  const requests = [];
  const fetch = async (url, init) => {
    requests.push({ ...init, url, query: new URL(url).searchParams, at: Date.now() });
    return responses.shift() ?? open();
  };
  return { feed: follow(url, { fetch, ...options }), requests };
}

async function take(feed, count) {
  const updates = [];
  for await (const update of feed) {
    if (updates.push(update) === count) {
      break;
    }
  }
  return updates;
}

const updatesOf = (count, events, options) => take(scripted([open(...events)], options).feed, count);
const codesOf = (updates) => updates.map((update) => update.error?.code);

// Mocks the clock, and returns a function that runs it until a promise has settled.
function mockTime(t) {
  t.mock.timers.enable({ apis: ["setTimeout", "Date"] });
  t.mock.method(performance, "now", () => Date.now());
  return async (promise) => {
    let settled = false;
    promise.catch(() => {}).finally(() => (settled = true));
    for (await turn(); !settled; await turn()) {
      t.mock.timers.tick(25);
    }
    return promise;
  };
}

test("an update has what a page needs", async () => {
  const updates = await updatesOf(8, [
    frame(1, 0, "doc", "{n=1}", { id: "a" }),
    frame(1, 1, "row", "Hit{at=2025-06-20T12:30:00.5+02:00}"),
    frame(1, 2, "ui", 'UIEvent@(type "progress" pct 0.5)'),
    frame(1, 3, "err", "Err@(code OOPS)"),
    frame(1, 4, "row", "not { GLYPH"),
    frame(1, 0, "ack", ""),
    frame(1, 5, 9, ""),
    patch(1, 6, "~ n +1", { base: `sha256:${hashOf("{n=1}")}`, final: true, id: "b" }),
  ]);
  assert.deepEqual(updates.map(({ kind, type, value, changed }) => [kind, type, value, changed]), [
    ["doc", undefined, undefined, true],
    ["row", undefined, { at: "2025-06-20T10:30:00.5Z" }, false],
    ["ui", "Progress", { pct: 0.5 }, false],
    ["err", "Error", { code: "OOPS" }, false],
    ["row", undefined, undefined, false],
    ["ack", undefined, undefined, false],
    [9, undefined, undefined, false],
    ["patch", undefined, undefined, true],
  ]);
  assert.deepEqual(codesOf(updates), Array(8).fill(undefined));
  assert.equal(Buffer.from(updates[4].payload).toString(), "not { GLYPH");
  const last = '{"sid":1,"seq":6,"kind":"patch","final":true,"state":{"n":2},"changed":true,"cursor":"b"}';
  assert.equal(JSON.stringify(updates[7]), last);
});

test("SIDs and seqs above 2^53 stay apart", async () => {
  const [low, high] = ["9007199254740992", "9007199254740993"];
  const updates = await updatesOf(3, [frame(low, low, "doc", "{n=1}"), frame(high, 0, "doc", "{n=5}"), patch(low, high, "~ n +1")]);
  assert.deepEqual(updates.map(({ sid, seq, state, error }) => [sid, seq, state.n, error]), [
    [low, low, 1, undefined],
    [high, 0, 5, undefined],
    [low, high, 2, undefined],
  ]);
});

test("states never change, and share what a patch leaves", async () => {
  const [first, second] = await updatesOf(2, [frame(1, 0, "doc", "{kept={a=[1]} text=a}"), patch(1, 1, "+ text b")]);
  assert.deepEqual(second.state, { kept: { a: [1] }, text: "ab" });
  assert.deepEqual(first.state, { kept: { a: [1] }, text: "a" });
  assert.equal(first.state.kept, second.state.kept);
  assert.throws(() => first.state.kept.a.push(2), TypeError);
});

test("what JSON cannot hold is exact in stateText", async () => {
  const text = 'Run{b=b64"aGk=" big=9007199254740993 nan=NaN ok=Ok(1.0) ref=^a:b}';
  const [update] = await updatesOf(1, [frame(1, 0, "doc", text)]);
  assert.deepEqual(update.state, { b: "aGk=", big: 9007199254740992, nan: null, ok: { Ok: 1 }, ref: "^a:b" });
  assert.equal(update.stateText, text);
});

test("__proto__ and its like are only keys", async () => {
  const updates = await updatesOf(3, [
    frame(1, 0, "doc", "{__proto__={a=1} toJSON=constructor}"),
    patch(1, 1, "= __proto__.polluted t\n+ constructor 1"),
    patch(1, 2, "= toString.polluted t"),
  ]);
  assert.deepEqual(updates[1].state, JSON.parse('{"__proto__":{"a":1,"polluted":true},"constructor":[1],"toJSON":"constructor"}'));
  assert.equal(updates[2].error.code, "PAYLOAD_INVALID");
  assert.equal({}.polluted, undefined);
});

test("a fault goes on its frame's update", async () => {
  const updates = await updatesOf(10, [
    patch(1, 0, "= n 1"),
    frame(1, 1, "doc", "{n=_}"),
    patch(1, 2, "= n 1", { base: glyph.fingerprint(glyph.parse("{n=_}")) }),
    frame(1, 2, "row", "1"),
    patch(1, 3, "= n 2", WRONG_BASE),
    patch(1, 4, "= n 3"),
    frame(1, 9, "doc", "{n=4}"),
    frame(1, 10, "doc", "{n="),
    frame(1, 11, "ui", "End{}", { final: true }),
    frame(1, 12, "row", "1"),
  ]);
  assert.deepEqual(updates.map(({ state, error }) => [state?.n, error?.code]), [
    [undefined, "NO_STATE"],
    [null, undefined],
    [1, undefined],
    [1, "SEQ_DUP"],
    [1, "BASE_MISMATCH"],
    [1, undefined],
    [4, "SEQ_GAP"],
    [4, "PAYLOAD_INVALID"],
    [4, "NO_STATE"],
    [undefined, "AFTER_FINAL"],
  ]);
  assert.equal(updates[3].value, undefined);
});

test("a fault without a frame is an update of its own", async () => {
  const updates = await updatesOf(5, [
    frame(1, 7, "doc", "1"),
    control("Reset{reason=NEW_RUN}"),
    frame(1, 0, "doc", "2"),
    control("Removed{sid=2}"),
    control("Removed{sid=1}"),
    frame(CONTROL, 0, "err", 'Error{code=LIMIT_EXCEEDED msg="too\\u001Bmany"}'),
  ]);
  assert.deepEqual(updates.map(({ sid, kind, error }) => [sid, kind, error?.code]), [
    [1, "doc", undefined],
    [undefined, undefined, "SEQ_GAP"],
    [1, "doc", undefined],
    [1, undefined, "SID_REMOVED"],
    [undefined, undefined, "LIMIT_EXCEEDED"],
  ]);
  assert.equal(updates[1].error.cause, "NEW_RUN");
  assert.equal(updates[4].error.reason, "the peer reports: too many");
});

test("events are read as the HTML Standard says, however they are cut", async () => {
  const events = [
    `\ufeff${frame(1, 0, "row", '"é😀\n x"')}`,
    ": comment\n\nevent: other\ndata: x\n\nid\n\n",
    frame(1, 1, "row", "1", { id: "a" }).replaceAll("data: ", "data:"),
    `event: message\nid: b\0\n${frame(1, 2, "row", "2")}`,
  ];
  for (const lineEnd of ["\n", "\r\n", "\r"]) {
    const bytes = Buffer.from(events.join("").replaceAll("\n", lineEnd));
    for (const chunks of [[bytes], Array.from(bytes, (byte) => [byte])]) {
      const updates = await updatesOf(3, chunks);
      assert.deepEqual(updates.map(({ value, cursor }) => [value, cursor]), [["é😀\n x", ""], [1, "a"], [2, "a"]]);
    }
  }
});

test("it resumes each frame once, even where only some have an id", async (t) => {
  const run = mockTime(t);
  const row = (seq, more) => frame(1, seq, "row", String(seq), more);
  let token = 0;
  const { feed, requests } = scripted(
    [cut(row(0, { id: "a" }), row(1), row(2).slice(0, -1)), cut(row(1), row(2), control('Cursor{at="b&c"}')), open(row(3))],
    { headers: async () => ({ Authorization: `Bearer ${token++}` }) },
    `${FEED}?sig=a%20b+c&cursor=start`,
  );
  const updates = await run(take(feed, 4));
  assert.deepEqual(updates.map(({ value, error }) => error ?? value), [0, 1, 2, 3]);
  assert.deepEqual(requests.map(({ query }) => query.getAll("cursor")), [["start"], ["a"], ["b&c"]]);
  assert.ok(requests[2].url.startsWith(`${FEED}?sig=a%20b+c&`));
  assert.deepEqual(requests[2].headers, { accept: "text/event-stream", authorization: "Bearer 2" });
});

test("a corrupt frame is fetched again", async (t) => {
  const run = mockTime(t);
  const { feed, requests } = scripted([
    open(frame(1, 0, "doc", "1", { id: "a" }), frame(1, 1, "doc", "123456780", { crc: "cbf43926", final: true, id: "b" })),
    open(frame(1, 1, "doc", "123456789", { crc: "cbf43926", final: true, id: "b" })),
  ]);
  const updates = await run(take(feed, 3));
  assert.deepEqual(updates.map(({ state, final, error }) => [state, final, error?.code]), [
    [1, false, undefined],
    [1, false, "CRC_MISMATCH"],
    [123456789, true, undefined],
  ]);
  assert.equal(requests[1].query.get("cursor"), "a");
});

test("a fault that repeats is healed each time, and ever more slowly", async (t) => {
  const run = mockTime(t);
  const rounds = 10;
  const responses = Array.from({ length: rounds }, (_, round) => {
    return open(control("Reset{reason=RESYNC sid=1}"), frame(1, round, "doc", "{}"), patch(1, round + 1, "= n 1", WRONG_BASE));
  });
  const { feed, requests } = scripted(responses);
  const updates = await run(take(feed, 2 * rounds));
  assert.deepEqual(codesOf(updates), Array(rounds).fill([undefined, "BASE_MISMATCH"]).flat());
  assert.deepEqual(requests.map(({ query }) => query.get("resync")), [null, ...Array(rounds - 1).fill("1")]);
  assert.ok(requests.at(-1).at - requests.at(-2).at >= 2500);
});

test("it waits as long as the server asks, and says so", async (t) => {
  const run = mockTime(t);
  const statuses = [];
  const byDate = { Date: "Fri, 20 Jun 2025 10:30:00 GMT", "Retry-After": "Fri, 20 Jun 2025 10:30:09 GMT" };
  const responses = [
    new Response("", { status: 503, headers: { "Retry-After": "7" } }),
    new Response("", { status: 429, headers: byDate }),
    cut("retry: 12000\n\n"),
    open(control("CaughtUp{}"), frame(1, 0, "row", "1")),
  ];
  const { feed, requests } = scripted(responses, { onStatus: (status, retry) => statuses.push(retry?.error.status ?? status) });
  await run(take(feed, 1));
  const seconds = requests.slice(1).map(({ at }, i) => Math.floor((at - requests[i].at) / 1000));
  assert.deepEqual(seconds, [7, 9, 12]);
  assert.equal(statuses.join(" "), "connecting 503 connecting 429 connecting catching-up waiting connecting catching-up caught-up");
});

test("it stops on a lasting refusal, and never shows the query", async (t) => {
  const run = mockTime(t);
  const url = `${FEED}?token=secret`;
  const fails = (feed, code) => {
    return assert.rejects(run(take(feed, 1)), (error) => error.code === code && !/secret/.test(error.stack + JSON.stringify(error)));
  };
  await fails(scripted([new Response(url, { status: 403 })], {}, url).feed, "REFUSED");
  await fails(scripted([new Response("<p>Log in")], {}, url).feed, "REFUSED");
  await fails(scripted([open("data: hello\n\n")], {}, url).feed, "FRAME_INVALID");
  await fails(follow(url, { retryFor: 1000, fetch: (url) => Promise.reject(new Error(`cannot get ${url}`)) }), "STREAM_CUT");
  for (const bad of ["/events?token=secret", "ws://127.0.0.1/?token=secret", "http://me:secret@127.0.0.1/"]) {
    assert.throws(() => follow(bad), (error) => error instanceof TypeError && !/secret/.test(error.stack));
  }
  assert.throws(() => follow(FEED, { timeout: 0 }), /timeout/);
});

test("a silent link is left, and a slow consumer is not taken for one", async (t) => {
  const run = mockTime(t);
  const row = (seq) => frame(1, seq, "row", "1", { id: `c${seq}` });
  const reasons = [];
  const { feed, requests } = scripted([new Promise(() => {}), open(row(0), row(1)), open(row(2))], {
    timeout: 1000,
    onStatus: (_, retry) => retry && reasons.push(retry.error.code),
  });
  const updates = feed[Symbol.asyncIterator]();
  await run(updates.next());
  t.mock.timers.tick(60_000);
  assert.equal((await updates.next()).value.seq, 1);
  assert.equal(requests.length, 2);

  assert.equal((await run(updates.next())).value.seq, 2);
  assert.deepEqual(reasons, ["PEER_SILENT", "PEER_SILENT"]);
  await updates.return();
});

test("a frame may take longer than the timeout, so long as bytes come", async (t) => {
  const run = mockTime(t);
  const bytes = [...Buffer.from(frame(1, 0, "doc", "slow"))];
  const pull = async (body) => {
    await new Promise((resolve) => setTimeout(resolve, 900));
    body.enqueue(Uint8Array.from(bytes.splice(0, 4)));
  };
  const { feed, requests } = scripted([new Response(new ReadableStream({ pull }), { headers: HEADERS })], { timeout: 1000, retryFor: 1 });
  assert.equal((await run(take(feed, 1)))[0].state, "slow");
  assert.equal(requests.length, 1);
});

test("it reads no further than the consumer", async () => {
  let seq = 0;
  const endless = new ReadableStream({ pull: (body) => body.enqueue(Buffer.from(frame(1, seq++, "row", "1"))) });
  for await (const update of scripted([new Response(endless, { headers: HEADERS })]).feed) {
    await turn();
    assert.ok(seq <= update.seq + 2);
    if (update.seq === 20) {
      break;
    }
  }
});

test("limits hold", async () => {
  const table = `@tab _ [${"x".repeat(1000)}]\n${"||\n".repeat(100)}@end`;
  const long = `"${"x".repeat(6000)}"`;
  const updates = await updatesOf(7, [
    frame(1, 0, "doc", table),
    frame(1, 1, "doc", "[[[[1]]]]"),
    frame(1, 2, "doc", long),
    frame(2, 0, "doc", long),
    frame(3, 0, "doc", "1"),
    frame(1, 3, "doc", long, { final: true }),
    frame(2, 1, "doc", long),
  ], { maxStateBytes: 10_000, maxSIDs: 2, maxDepth: 3 });
  const limit = "LIMIT_EXCEEDED";
  assert.deepEqual(codesOf(updates), [limit, "PAYLOAD_INVALID", undefined, limit, limit, undefined, undefined]);

  const small = { maxPayloadBytes: 100, maxHeaderBytes: 100 };
  await assert.rejects(updatesOf(1, [frame(1, 0, "doc", long)], small), { code: "PAYLOAD_TOO_LARGE" });
  await assert.rejects(updatesOf(1, [`data: ${long}`], small), { code: "PAYLOAD_TOO_LARGE" });
  await assert.rejects(updatesOf(1, [frame(1, 0, "doc", "1", { long })], small), { code: "HEADER_TOO_LARGE" });
});

test("a break, close and a signal each close the connection", async (t) => {
  const server = createServer((_, response) => {
    response.writeHead(200, HEADERS).write(frame(1, 0, "row", "1") + frame(1, 1, "row", "2"));
    response.on("close", () => server.emit("left"));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}/`;

  await Promise.all([once(server, "left"), take(follow(url), 1)]);

  const feed = follow(url);
  const left = once(server, "left");
  for await (const update of feed) {
    assert.equal(update.seq, 0);
    feed.close();
  }
  await left;

  const controller = new AbortController();
  const reason = new Error("enough");
  const onStatus = (status) => status === "catching-up" && setImmediate(() => controller.abort(reason));
  await Promise.all([once(server, "left"), assert.rejects(take(follow(url, { signal: controller.signal, onStatus }), 3), reason)]);
});

test("close ends a pause", async () => {
  const { feed } = scripted([new Response("", { status: 503, headers: { "Retry-After": "3600" } })], {
    onStatus: (status) => status === "waiting" && setImmediate(() => feed.close()),
  });
  assert.deepEqual(await take(feed, 1), []);
});

test("send refuses what is no event, and takes only 204 for success", async () => {
  const { feed, requests } = scripted([new Response("<p>Log in", { headers: { "Content-Type": "text/html" } })]);
  for (const bad of [[-1, "A"], [2 ** 53, "A"], [CONTROL, "A"], [1, "A{} B"], [1, "A", [1]]]) {
    await assert.rejects(feed.send(...bad), TypeError);
  }
  assert.equal(requests.length, 0);
  await assert.rejects(feed.send(1, "Cancel"), { code: "REFUSED", status: 200 });
});
