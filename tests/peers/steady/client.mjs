// Steady calls and long streams, as main.go describes. Usage: client.mjs KIND PAUSE_MS ADDRESS...

import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { buffer, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const [kind, pause, ...addresses] = process.argv.slice(2);
// A gRPC message has a prefix of five bytes. Each is a StringValue: a tag, a length and the text.
const ORDER = Buffer.from("\0\0\0\0\x07\n\x05order");

const message = (nth) => `HTTP/1.1 200 OK ${String(nth).padStart(1 + (nth % 5) * 1000, "0")}`;
const textOf = (bytes) => bytes.subarray(bytes[6] < 0x80 ? 7 : 8).toString();

async function repeat(number, send) {
  for (;;) {
    console.log(`${number} ${await send().catch((error) => `failed ${error.message}`)}`);
    await sleep(pause * (0.5 + Math.random()));
  }
}

// `length` gives that of the first message in some bytes, and `decode` its text.
async function follow(number, stream, length, decode) {
  let [nth, bytes] = [0, Buffer.alloc(0)];
  try {
    for await (const chunk of stream) {
      bytes = Buffer.concat([bytes, chunk]);
      for (let end = length(bytes); end <= bytes.length; end = length(bytes)) {
        if (decode(bytes.subarray(0, end)) !== message(nth++)) throw new Error("it has changed");
        console.log(`${number} message`);
        bytes = bytes.subarray(end);
      }
    }
    throw new Error("the stream has ended");
  } catch (error) {
    console.log(`${number} cut at message ${nth}: ${error.message}`);
  }
}

function post(number, address) {
  const agent = new http.Agent({ keepAlive: true });
  const send = (resolve, reject) => {
    const request = http.request(`http://${address}`, { agent, method: "POST" }, (response) => resolve(text(response)));
    request.on("error", reject).end("order");
  };
  repeat(number, () => new Promise(send));
}

async function events(number, address) {
  const [response] = await once(http.get(`http://${address}/events`, { agent: new http.Agent() }), "response");
  const length = (bytes) => (bytes.includes("\n\n") ? bytes.indexOf("\n\n") + 2 : Infinity);
  follow(number, response, length, (bytes) => bytes.subarray("data: ".length, -2).toString());
}

function call(number, address, watches = false) {
  let session;
  const start = (method) => {
    if (!session || session.closed || session.destroyed) {
      // An error of the session fails its streams too, which report it.
      session = http2.connect(`http://${address}`).on("error", () => {});
    }
    return session.request({ ":method": "POST", ":path": method, "content-type": "application/grpc" }).end(ORDER);
  };
  if (watches) {
    const length = (bytes) => (bytes.length < 5 ? Infinity : 5 + bytes.readUInt32BE(1));
    follow(number, start("/steady/Watch"), length, textOf);
  }
  const send = async () => {
    const stream = start("/steady/Post");
    try {
      return textOf(await buffer(stream));
    } catch (error) {
      // A call that is queued when a GOAWAY comes is never sent. Every gRPC library makes it again, as this does.
      if (stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM && session.closed) return send();
      throw error;
    }
  };
  repeat(number, send);
}

const kinds = { http: post, events, grpc: call, watch: (number, address) => call(number, address, true) };
addresses.forEach((address, number) => kinds[kind](number, address));
