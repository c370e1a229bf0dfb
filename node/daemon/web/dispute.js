// Draws a dispute as its transaction graph, one for each member who has accused.

import { html, svg } from "./dom.js";
import { count, digits, sats, sentence, short, words } from "./format.js";
import { badge, copyable } from "./widgets.js";

/** @import { Dispute, DisputeTransaction, Instance, Status } from "./types.js" */
/**
 * @typedef {object} Box
 * @property {string} role
 * @property {number} step How far along the graph it is.
 * @property {number} lane
 * @property {"output" | "confirmed" | "open"} state
 * @property {string} note
 */
/** @typedef {{ name: string, isUpright: boolean, width: number, height: number, step: number, lane: number }} Layout */

/** The style sheet shows whichever fits. @type {Layout[]} */
const LAYOUTS = [
  { name: "across", isUpright: false, width: 168, height: 56, step: 236, lane: 72 },
  { name: "upright", isUpright: true, width: 102, height: 52, step: 92, lane: 107 },
];

/** @param {Dispute} dispute @param {Status} status */
export function disputeCard(dispute, { key, instances }) {
  const instance = instances.find(({ id }) => id === dispute.instance);
  const claims = dispute.transactions.filter(({ role }) => role === "claim");
  const accusers = claims.flatMap(({ member }) => member ?? []);
  const slash = dispute.transactions.find(({ role }) => role === "slash");
  const rank = (/** @type {string} */ member) =>
    member === slash?.member ? 2 : Number(member === key);
  const [first, ...others] = (accusers.length ? accusers : [key])
    .sort((a, b) => rank(b) - rank(a))
    .map((accuser) => {
      const own = dispute.transactions.filter(
        ({ member }) => member === accuser || member === null,
      );
      const name = accuser === key ? "Your accusation" : `The accusation by ${short(accuser)}`;
      const ids = own.map(({ role, txid }) => html("span", `${words(role)} `, copyable(txid)));
      const boxes = graph(own, instance);
      const caption = html("figcaption", html("strong", name), ...ids);
      return html("figure", caption, ...LAYOUTS.map((layout) => draw(name, boxes, layout)));
    });
  const part = dispute.holder
    ? "This node holds an affected VTXO."
    : "This node backs up the holder.";
  return html(
    "section.card.dispute",
    html("h2", "Dispute ", slash && badge("collateral_burned", "bad")),
    html("p", html("strong", sentence(dispute.stage)), " ", part),
    html(
      "p.hint",
      "Leaf ",
      copyable(dispute.leaf),
      " was signed twice, in instance ",
      copyable(dispute.instance),
    ),
    first,
    others.length > 0 &&
      html("details", html("summary", count(others.length, "more accusation")), ...others),
  );
}

/**
 * @param {DisputeTransaction[]} confirmed
 * @param {Instance | undefined} instance
 * @returns {{ boxes: Box[], edges: [Box, Box][] }}
 */
function graph(confirmed, instance) {
  const heightOf = (/** @type {string} */ role) => confirmed.find((tx) => tx.role === role)?.height;
  /** @type {(role: string, step: number, lane: number, otherwise: string) => Box} */
  const transaction = (role, step, lane, otherwise) => {
    const height = heightOf(role);
    return height === undefined
      ? { role, step, lane, state: "open", note: otherwise }
      : { role, step, lane, state: "confirmed", note: `block ${digits(height)}` };
  };
  /** @type {(role: string, step: number, lane: number, amount: number | undefined) => Box} */
  const output = (role, step, lane, amount) => ({
    role,
    step,
    lane,
    state: "output",
    note: amount ? sats(amount) : "",
  });

  // A member takes back its bond, its Claim or its stake, in place of the next step.
  const isTakenBack = heightOf("take_back") !== undefined;
  const missing = ["claim", "assert", "disprove"].find((role) => heightOf(role) === undefined);
  const orBack = (/** @type {string} */ role) =>
    isTakenBack && role === missing ? "take_back" : role;
  const asserted = heightOf("assert");
  const isSpent = isTakenBack || instance?.state !== "active" || heightOf("disprove") !== undefined;
  const slashFrom =
    isSpent || !instance
      ? "not taken"
      : asserted === undefined
        ? `after ${count(instance.disprove_window, "block")}`
        : `from block ${digits(asserted + instance.disprove_window)}`;
  const bond = output("bond", 0, 0, instance?.bond_sat);
  const collateral = output("collateral", 2, 1.5, instance?.capacity_sat);
  const claim = transaction(orBack("claim"), 1, 0, "not on chain");
  const assert = transaction(orBack("assert"), 2, 0, "not on chain");
  const disprove = transaction(orBack("disprove"), 3, 0, "only if false");
  const slash = transaction("slash", 3, 1, slashFrom);
  const release = transaction(
    "release",
    3,
    2,
    instance?.state === "active" ? `from block ${digits(instance.release_height)}` : "not taken",
  );
  return {
    boxes: [bond, claim, assert, collateral, disprove, slash, release],
    edges: [
      [bond, claim],
      [claim, assert],
      [assert, disprove],
      [assert, slash],
      [collateral, slash],
      [collateral, release],
    ],
  };
}

/** @param {string} name @param {ReturnType<typeof graph>} graph @param {Layout} layout */
function draw(name, { boxes, edges }, layout) {
  const { width, height, isUpright } = layout;
  /** @type {(along: number, across: number) => [number, number]} */
  const point = (along, across) => (isUpright ? [across, along] : [along, across]);
  const [length, breadth] = point(width, height);

  const lines = edges.map(([from, to]) => {
    const [start, end] = [from.step * layout.step + length, to.step * layout.step];
    const [a, b] = [from.lane * layout.lane + breadth / 2, to.lane * layout.lane + breadth / 2];
    const middle = (start + end) / 2;
    const curve = `M${point(start, a)}C${point(middle, a)} ${point(middle, b)} ${point(end - 6, b)}`;
    const head = `M${point(end - 7, b - 4)}L${point(end - 1, b)} ${point(end - 7, b + 4)}z`;
    return svg(
      "g",
      { class: `edge ${to.state}` },
      svg("path", { d: curve }),
      svg("path", { class: "head", d: head }),
    );
  });
  const shapes = boxes.map(({ role, step, lane, state, note }) =>
    svg(
      "g",
      {
        class: `box ${role} ${state}`,
        transform: `translate(${point(step * layout.step, lane * layout.lane)})`,
      },
      svg("rect", { width, height, rx: state === "output" ? height / 2 : 8 }),
      svg("text", { x: width / 2, y: height / 2 - 3 }, words(role)),
      svg("text", { class: "note", x: width / 2, y: height / 2 + 14 }, note),
    ),
  );
  const [right, bottom] = point(3 * layout.step + length, 2 * layout.lane + breadth);
  const label = `${name}. ${boxes.map(({ role, note }) => `${words(role)}: ${note}.`).join(" ")}`;
  const viewBox = `-1 -1 ${right + 2} ${bottom + 2}`;
  return svg(
    "svg",
    { class: `graph ${layout.name}`, viewBox, role: "img", "aria-label": label },
    ...lines,
    ...shapes,
  );
}
