// Node's HTTP/1.1 and HTTP/2 clients, against `gohttp serve`. Usage: node_client.mjs http1|http2 ADDRESS

import { createHash } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";

const [version, address] = process.argv.slice(2);
const upload = Buffer.alloc(1 << 20, "0123456789abcdef");

/** Prints a status, if there is one, and fields given as a flat list of names and values. */
function print(status, raw) {
  if (status) console.log(`client | status ${status}`);
  for (let at = 0; at < raw.length; at += 2) console.log(`client | ${raw[at]}: ${raw[at + 1]}`);
}

// Each of these starts a request. It returns the stream to write to, and a promise of the one to read from.

function startHttp1(agent, method, path, headers) {
  const request = http.request(`http://${address}`, { agent, method, path, headers });
  request.on("information", (interim) => print(interim.statusCode, interim.rawHeaders));
  request.flushHeaders();
  const response = once(request, "response").then(([incoming]) => {
    print(`${incoming.statusCode} ${incoming.statusMessage}`, incoming.rawHeaders);
    return incoming.on("end", () => print(null, incoming.rawTrailers));
  });
  return { request, response };
}

function startHttp2(session, method, path, headers) {
  const request = session.request({ ":method": method, ":path": path, ...headers }, { endStream: method === "GET" });
  const printBlock = (fields, _flags, raw) => print(fields[":status"], raw);
  let trailers = [];
  request.on("headers", printBlock).on("response", printBlock);
  request.on("trailers", (_fields, _flags, raw) => (trailers = raw)).on("end", () => print(null, trailers));
  return { request, response: once(request, "response").then(() => request) };
}

const connection = version === "http2" ? http2.connect(`http://${address}`) : new http.Agent({ keepAlive: true });

function start(method, path, headers = {}) {
  console.log(`== ${method} ${path}`);
  return (version === "http2" ? startHttp2 : startHttp1)(connection, method, path, headers);
}

async function bodyOf(response) {
  const pieces = [];
  await once((await response).on("data", (piece) => pieces.push(piece)), "end");
  return Buffer.concat(pieces);
}

for (const path of [version === "http2" ? "/report" : '/report?q="<a>"`', "/hints"]) {
  const { request, response } = start("GET", path, { "X-Twice": ["1", "2"] });
  request.end();
  console.log(String(await bodyOf(response)));
}

const expecting = start("POST", "/report", { Expect: "100-continue" });
expecting.request.on("continue", () => expecting.request.end(upload));
console.log(String(await bodyOf(expecting.response)));

// Each message is sent only once the last has come back.
const dialogue = start("POST", "/duplex");
const echoes = await dialogue.response;
for (const message of "abcde") {
  dialogue.request.write(message);
  console.log(String(await once(echoes, "data")));
}
dialogue.request.end(upload);
console.log(createHash("sha256").update(await bodyOf(echoes)).digest("hex"));

const aborted = start("POST", "/cut");
const part = await aborted.response;
await once(part, "data");
aborted.request.on("error", () => {}).end();
const [error] = await once(part, "error");
console.log(`cut with ${error.code}, reset code ${part.rstCode}`);
connection.destroy();
