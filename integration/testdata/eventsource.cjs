// Follows a feed with the npm package eventsource, and prints each frame in hex.
const { EventSource } = require("eventsource");

const source = new EventSource(process.argv[2]);
source.addEventListener("message", (event) => console.log(Buffer.from(event.data + "\n").toString("hex")));
source.addEventListener("gs1-base64", (event) => console.log(Buffer.from(event.data, "base64").toString("hex")));
