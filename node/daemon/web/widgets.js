// The pieces that both roles' pages are made of.

import { html } from "./dom.js";
import { digits, sats, sentence, short, words } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @import { ChainStatus, FeeReserve } from "./types.js" */
/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/** A state that this release does not know is plain. @type {Record<string, Tone>} */
const TONES = {
  accepted: "good",
  active: "good",
  settled: "good",
  broadcast: "warn",
  funding: "warn",
  in_progress: "warn",
  pending: "warn",
  failed: "bad",
  lost: "bad",
  rejected: "bad",
  slashed: "bad",
};

/** @param {string} state @param {Tone} [tone] */
export const badge = (state, tone = TONES[state] ?? "plain") =>
  html(`span.badge.${tone}`, words(state));

/** @param {string} text */
export const empty = (text) => html("p.empty", text);

/** @param {Tone} tone @param {string} title @param {string} text */
export const notice = (tone, title, text) =>
  html(`p.notice.${tone}`, html("strong", title), " ", html("span", sentence(text)));

/** An id, cut short, that a click copies in full. @param {string} id */
export function copyable(id, text = short(id)) {
  const button = html("button.id", text);
  button.setAttribute("type", "button");
  button.title = `Copy ${id}`;
  button.dataset["copy"] = id;
  return button;
}

/** @param {number} amount @param {string} caption */
export const headline = (amount, caption) =>
  html("p.headline", html("strong", digits(amount)), " ", html("span", `sat ${caption}`));

/** @param {[Child, Child][]} pairs */
export const facts = (pairs) =>
  html(
    "dl.facts",
    ...pairs.map(([name, value]) => html("div", html("dt", name), html("dd", value))),
  );

/** @param {[name: string, amount: number, meaning: string][]} parts */
export function amounts(parts) {
  const items = parts.map(([name, amount, meaning]) =>
    html(
      "div",
      html("dt", name),
      html(amount ? "dd" : "dd.soft", digits(amount)),
      html("dd.hint", meaning),
    ),
  );
  return html("dl.amounts", ...items);
}

/**
 * One line of a list: what it is, with a note below, and how it stands.
 * @param {Child} title
 * @param {Child} note
 * @param {Child[]} end
 */
export const row = (title, note, ...end) =>
  html(
    "li",
    html("div.lead", html("div", title), note && html("div.hint", note)),
    html("div.end", ...end),
  );

/** @param {HTMLElement[]} rows @param {string} otherwise */
export const list = (rows, otherwise) =>
  rows.length ? html("ul.rows", ...rows) : empty(otherwise);

/**
 * A bar that changes colour as `value` nears `limit`.
 * @param {string} name
 * @param {number} value
 * @param {number} limit
 */
export function meter(name, value, limit) {
  const share = limit > 0 ? Math.min(value / limit, 1) : 1;
  const bar = html(share === 1 ? "span.bad" : share >= 0.8 ? "span.warn" : "span.good");
  bar.style.width = `${(share * 100).toFixed(1)}%`;
  const track = html("div.meter", value > 0 && bar);
  track.role = "meter";
  track.ariaLabel = name;
  track.ariaValueNow = (share * 100).toFixed(0);
  return track;
}

/** @param {number} exposure @param {number} capacity */
export const exposureGauge = (exposure, capacity) =>
  html(
    "div.gauge",
    html(
      "p",
      html("strong", digits(exposure)),
      html("span.soft", ` of ${sats(capacity)} capacity`),
    ),
    meter("Exposure against capacity", exposure, capacity),
  );

/** What needs a person in either role. @param {{ chain: ChainStatus, fee_reserve: FeeReserve }} status */
export function commonNotices({ chain, fee_reserve: { shortfall_sat } }) {
  return [
    chain.blind && notice("bad", "The node cannot see the chain.", chain.blind),
    chain.alarm && notice("bad", "The chain had a deep reorg.", chain.alarm),
    shortfall_sat > 0 &&
      notice(
        "warn",
        "The fee reserve is short.",
        `add ${sats(shortfall_sat)} to the on-chain wallet`,
      ),
  ];
}
