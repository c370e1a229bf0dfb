// Takes the token, and keeps the node's view fresh for as long as the token is good.

import { Api, Failure, is } from "./api.js";
import { byId, fill, find, html } from "./dom.js";
import { capital, digits } from "./format.js";
import { memberView } from "./member.js";
import { operatorView } from "./operator.js";
import { notice } from "./widgets.js";

/** @import { ChainStatus, Info } from "./types.js" */
/**
 * Asks the node, and returns a function that draws the answers. An answer that comes after the page
 * is locked is never drawn.
 * @typedef {() => Promise<() => ChainStatus>} View
 */

/** Peers, heights and an operator's state change without an event. */
const POLL_MS = 2000;
/** A burst of events costs the node one refresh in this time. */
const REST_MS = 100;

let session = new AbortController();
let wake = () => {};

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Forgets the token and all that it showed. */
function lock(reason = "") {
  session.abort();
  sessionStorage.removeItem("token");
  for (const id of ["about", "link", "state", "notices"]) fill(id);
  byId("view").replaceChildren();
  byId("node").hidden = byId("lock").hidden = true;
  byId("unlock").hidden = false;
  fill("unlock-error", reason);
  byId("token").focus();
}

/** @param {string} token */
function unlock(token) {
  if (!/^[!-~]+$/.test(token)) return lock("That is not a token. Paste the file’s one line.");
  lock();
  sessionStorage.setItem("token", token);
  byId("unlock").hidden = true;
  byId("lock").hidden = false;
  fill("about", "Connecting…");
  session = new AbortController();
  void follow(new Api(token), session.signal);
}

/** @param {Api} api @param {AbortSignal} signal */
async function follow(api, signal) {
  /** @type {{ info: Info, view: View } | undefined} */
  let node;
  while (!signal.aborted) {
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    try {
      node ??= await mount(api, signal);
      const draw = await node.view();
      signal.throwIfAborted();
      const { height } = draw();
      const parts = [capital(node.info.role), node.info.network];
      if (height !== null) parts.push(`block ${digits(height)}`);
      fill("about", ...parts.map((part) => html("span", part)));
      fill("link");
      byId("node").hidden = false;
      byId("node").classList.remove("stale");
    } catch (error) {
      if (!signal.aborted) showFailure(error);
    }
    await Promise.all([
      sleep(REST_MS),
      Promise.race([woken, document.hidden ? woken : sleep(POLL_MS)]),
    ]);
  }
}

/** @param {Api} api @param {AbortSignal} signal */
async function mount(api, signal) {
  /** @type {Info} */
  const info = await api.get("info");
  signal.throwIfAborted();
  byId("view").replaceChildren(find(info.role, HTMLTemplateElement).content.cloneNode(true));
  document.title = `${capital(info.role)} · arktower`;
  if (info.role === "operator") return { info, view: operatorView(api) };
  void listen(api, signal);
  return { info, view: memberView(api, () => wake()) };
}

/**
 * A hidden tab gives up its stream, as a browser has only six connections for all of a site's tabs.
 * @param {Api} api
 * @param {AbortSignal} signal
 */
async function listen(api, signal) {
  while (!signal.aborted) {
    if (!document.hidden) {
      const stream = new AbortController();
      const [stop, options] = [() => stream.abort(), { signal: stream.signal }];
      document.addEventListener("visibilitychange", stop, options);
      signal.addEventListener("abort", stop, options);
      // The next refresh meets the same failure, and shows it.
      await api.listen(() => wake(), stream.signal).then(stop, stop);
    }
    await sleep(POLL_MS);
  }
}

/** Old figures stay, greyed, but never the claim that payments are accepted. @param {unknown} error */
function showFailure(error) {
  if (is(error, "unauthorized")) return lock("That token is wrong for this node.");
  if (!(error instanceof Failure)) reportError(error);
  const message = error instanceof Error ? error.message : String(error);
  fill(
    "link",
    is(error, "offline")
      ? notice(
          "bad",
          "The node does not answer.",
          "check that it runs. This page keeps trying, and what it shows may be out of date",
        )
      : notice("bad", "This page may be out of date.", message),
  );
  fill("state");
  fill("about", "Not connected");
  byId("node").classList.add("stale");
}

/** Takes a token from the address, and removes it from there. */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) history.replaceState(null, "", location.pathname);
  return token?.trim();
}

/** @param {string} text */
async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    // Browsers keep the clipboard from plain HTTP beyond loopback.
    prompt("Copy this:", text);
    return;
  }
  fill("toast", "Copied");
  await sleep(1500);
  fill("toast");
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = find("token", HTMLInputElement);
  const token = input.value.trim();
  input.value = "";
  unlock(token);
});
byId("lock").addEventListener("click", () => lock());
document.addEventListener("visibilitychange", () => wake());
document.addEventListener("click", ({ target }) => {
  const text = target instanceof HTMLElement && target.dataset["copy"];
  if (text) void copy(text);
});
addEventListener("hashchange", () => {
  const token = takeToken();
  if (token) unlock(token);
});

const token = takeToken() ?? sessionStorage.getItem("token");
if (token) unlock(token);
else lock();
