// Usage: node follow.mjs URL [CURSOR]
// It prints a JSON line for each update and status. Each line of input is the arguments
// of a send, as a JSON array, and is answered by a line.
import { createInterface } from "node:readline";
import { follow } from "./gs1.mjs";

const print = (line) => console.log(JSON.stringify(line));
const [url, cursor] = process.argv.slice(2);
const feed = follow(url, { cursor, onStatus: (status) => print({ status }) });

createInterface({ input: process.stdin }).on("line", (line) => {
  feed.send(...JSON.parse(line)).then(
    () => print({ sent: true }),
    (error) => print({ sent: true, error }),
  );
});

for await (const update of feed) {
  print({ ...update, stateText: update.stateText });
}
