// Drives headless Chromium over its DevTools pipe. Usage: browser.mjs PROFILE_FOLDER
//
// Each line of the input is a JSON array of a command and its arguments, and gets one line of JSON in answer. Hosts
// under .test resolve to 127.0.0.1, and no other name resolves.

import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { createInterface } from "node:readline";

const flags = [
  "--headless",
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
  "--ignore-certificate-errors",
  "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND",
  "--remote-debugging-pipe",
  `--user-data-dir=${process.argv[2]}`,
  // Chromium's sandbox does not start as root.
  ...(process.getuid() === 0 ? ["--no-sandbox"] : []),
];
const chromium = spawn("chromium", flags, { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"] });
const exited = once(chromium, "exit");

// A reply is emitted under its id, and an event under its name. Each message ends with a zero byte.
const messages = new EventEmitter();
let unread = "";
chromium.stdio[4].setEncoding("utf8").on("data", (text) => {
  const whole = (unread + text).split("\0");
  unread = whole.pop();
  for (const line of whole) {
    const message = JSON.parse(line);
    messages.emit(message.method ?? `${message.id}`, message);
  }
});

let lastId = 0;
async function call(method, params, sessionId) {
  const id = ++lastId;
  chromium.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
  const [{ result, error }] = await once(messages, `${id}`);
  if (error || result.errorText || result.exceptionDetails) {
    throw new Error(`${method}: ${JSON.stringify(error ?? result)}`);
  }
  return result;
}

const { targetId } = await call("Target.createTarget", { url: "about:blank" });
const { sessionId: page } = await call("Target.attachToTarget", { targetId, flatten: true });
await call("Page.enable", {}, page);

async function evaluate(expression) {
  return (await call("Runtime.evaluate", { expression, awaitPromise: true, returnByValue: true }, page)).result.value;
}

/** Starts a navigation, and returns the JSON that the new page shows. */
async function navigate(start) {
  await Promise.all([once(messages, "Page.loadEventFired"), start()]);
  return JSON.parse(await evaluate("document.querySelector('pre').textContent"));
}

const commands = {
  open: (url) => navigate(() => call("Page.navigate", { url }, page)),
  submit: (method, action) => {
    const form = `Object.assign(document.createElement("form"), ${JSON.stringify({ method, action })})`;
    return navigate(() => evaluate(`document.body.appendChild(${form}).submit()`));
  },
  fetch: (urls, headers) => {
    const one = `(url) => fetch(url, ${JSON.stringify({ headers })}).then((response) => response.json())`;
    return evaluate(`Promise.all(${JSON.stringify(urls)}.map(${one}))`);
  },
  cookies: async () => (await call("Storage.getCookies", {})).cookies,
  clear: () => call("Storage.clearCookies", {}),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [command, ...args] = JSON.parse(line);
  console.log(JSON.stringify(await commands[command](...args)));
}
chromium.kill();
await exited;
