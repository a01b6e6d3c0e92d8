// Usage: node cases.mjs < CASES
// It answers a JSON array of cases with a JSON array of what gs1.js makes of them.
import { json } from "node:stream/consumers";
import { follow, glyph, GS1Error } from "./gs1.mjs";

function describe(value) {
  const result = { json: glyph.toJSON(value) };
  try {
    return { ...result, canonical: glyph.canonical(value), hash: glyph.hash(value), fingerprint: glyph.fingerprint(value) };
  } catch (error) {
    return { ...result, unwritable: error instanceof GS1Error };
  }
}

// Returns the update for one frame, which is given in base64.
async function readFrame(frame) {
  const body = `event: gs1-base64\ndata: ${frame}\n\n`;
  const fetch = async () => new Response(body, { headers: { "Content-Type": "text/event-stream" } });
  for await (const { sid, seq, kind, final, payload, error } of follow("http://127.0.0.1/", { fetch, retryFor: 1e-9 })) {
    if (error?.code === "CRC_MISMATCH") {
      throw error;
    }
    return { frame: `${sid} ${seq} ${kind} ${final} ${Buffer.from(payload).toString("hex")}` };
  }
}

async function run({ text, json, patch, frame }) {
  if (frame !== undefined) {
    return readFrame(frame);
  }
  const value = json === undefined ? glyph.parse(text) : glyph.fromJSON(JSON.parse(json));
  return describe(patch === undefined ? value : glyph.apply(value, patch));
}

const results = [];
for (const given of await json(process.stdin)) {
  results.push(await run(given).catch((error) => ({ error: error instanceof GS1Error ? error.code : error.stack })));
}
console.log(JSON.stringify(results));
