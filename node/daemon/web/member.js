// A member's page.

import { nullIf } from "./api.js";
import { disputeCard } from "./dispute.js";
import { fill, html } from "./dom.js";
import { count, digits, millis, sats, sentence, time, until, words } from "./format.js";
import { Till } from "./till.js";
import * as ui from "./widgets.js";

/** @import { Api } from "./api.js" */
/** @import { View } from "./main.js" */
/** @import { Activity, Balance, Dispute, Instance, Peer, Status, Vtxo } from "./types.js" */

const RECENT = 6;

/** @type {Record<string, string>} */
const KINDS = {
  receive: "Received",
  send: "Sent",
  board: "Boarding",
  refresh: "Batch swap",
  offboard: "Offboarding",
  handover: "Handover",
  arrive: "From another Ark",
  contract: "Contract",
  claim: "Claim",
  exit: "Exit",
  withdraw: "Withdrawal",
  join: "Joining",
};

/** @param {Api} api @param {() => void} refresh @returns {View} */
export function memberView(api, refresh) {
  const till = new Till(api, refresh);
  // A member has no wallet or history until the operator has sent its terms.
  const early = nullIf("unavailable");
  return async () => {
    /** @type {[Status, Balance | null, Activity[] | null, Vtxo[], Peer[], Dispute[], () => void]} */
    const [status, balance, history, vtxos, peers, disputes, drawTill] = await Promise.all([
      api.get("status"),
      /** @type {Promise<Balance>} */ (api.get("balance")).catch(early),
      /** @type {Promise<Activity[]>} */ (api.latest("history", RECENT)).catch(early),
      api.get("vtxos"),
      api.get("peers"),
      api.get("disputes"),
      till.load(),
    ]);
    return () => {
      const instance = status.instances.findLast(({ state }) => state === "active");
      fill("state", state(status, instance));
      fill("notices", ...notices(status));
      fill("disputes", ...disputes.map((dispute) => disputeCard(dispute, status)));
      fill(
        "balance",
        ...(balance ? money(balance) : [ui.empty("Waiting for the operator’s terms.")]),
      );
      fill(
        "history",
        ui.list(
          (history ?? []).map(activity),
          "No payments yet. Make an invoice to take the first.",
        ),
      );
      fill("exposure", ...exposure(status, instance));
      fill("peers", ...delays(peers, instance ?? status.instances.at(-1)));
      fill("deadlines", deadlines(status, vtxos));
      fill(
        "address",
        status.address && ui.facts([["Or use your address", ui.copyable(status.address)]]),
      );
      drawTill();
      return status.chain;
    };
  };
}

/** @param {Status} status @param {Instance | undefined} instance */
function state({ not_accepting }, instance) {
  if (not_accepting)
    return ui.notice("warn", "Not accepting instant payments.", not_accepting.message);
  const backing = instance
    ? `${sats(instance.capacity_sat)} of the operator’s collateral`
    : "collateral";
  return ui.notice("good", "Accepting instant payments.", `backed by ${backing}`);
}

/** @param {Status} status */
function notices(status) {
  // Without terms the node does not follow the chain either, and one cause needs one notice.
  if (!status.address) {
    return [
      ui.notice(
        "warn",
        "Waiting for the operator.",
        status.operator_problem ?? "it has sent no terms yet",
      ),
    ];
  }
  return [
    status.double_sign &&
      ui.notice(
        "bad",
        "The operator has signed twice.",
        "this node holds the evidence, and acts on it by itself. Keep it running",
      ),
    ...ui.commonNotices(status),
    !status.operator_connected &&
      ui.notice(
        "warn",
        "The operator is offline.",
        "sending and swaps wait for it. An exit does not need it",
      ),
    status.operator_problem &&
      ui.notice("warn", "The operator has a problem.", status.operator_problem),
  ];
}

/** @param {Balance} balance */
function money(balance) {
  return [
    ui.headline(balance.final_sat + balance.instant_sat, "final and instant"),
    ui.amounts([
      ["Final", balance.final_sat, "Yours alone"],
      ["Instant", balance.instant_sat, "Backed by collateral"],
      ["Pending", balance.pending_sat, "Not safe yet"],
      ["Exiting", balance.exiting_sat, "On its way out"],
      ["Locked", balance.locked_sat, "In contracts"],
      ["On-chain", balance.onchain_sat, "With the fee reserve"],
    ]),
  ];
}

/** @param {Activity} activity */
function activity({ kind, status, label, reason, amount_sat, created_at, wait_ms }) {
  const name = KINDS[kind] ?? words(kind);
  const isVoid = ["rejected", "failed", "lost"].includes(status);
  const notes = [
    label && name,
    time(created_at),
    status === "accepted" && wait_ms !== null && `accepted in ${millis(wait_ms)}`,
    status !== "accepted" && status !== "done" && reason && sentence(reason.message),
  ];
  const sign = kind === "receive" ? "+" : kind === "send" ? "−" : "";
  const amount = html(isVoid ? "s.amount.soft" : "span.amount", sign + sats(amount_sat));
  const title = label ? html("bdi.label", label) : name;
  return ui.row(
    title,
    notes.filter(Boolean).join(" · "),
    amount_sat > 0 && amount,
    ui.badge(status),
  );
}

/** @param {Status} status @param {Instance | undefined} instance */
function exposure(status, instance) {
  if (!instance) {
    const remedy = status.double_sign
      ? []
      : status.joined
        ? ["This node waits for the operator’s next instance."]
        : ["To be covered, run ", html("code", "arktower join"), "."];
    return [html("p.empty", "No collateral backs new payments. ", ...remedy)];
  }
  return [
    ui.exposureGauge(status.exposure_sat, instance.capacity_sat),
    ui.facts([
      ["Your share", sats(status.share_sat)],
      ["Your bond", sats(instance.bond_sat)],
      ["Quorum", `${instance.quorum} of ${count(instance.members.length, "member")}`],
      ["Disputes", status.double_sign ? "Under way" : "None"],
    ]),
  ];
}

/** @param {Peer[]} peers @param {Instance | undefined} instance */
function delays(peers, instance) {
  if (!instance || !peers.length)
    return [ui.empty("No peers yet. They are the other members of your instance.")];
  const rows = peers.map(({ key, connected, caught_up, round_trip_ms: delay }) => {
    const end = !connected
      ? [ui.badge("offline", "bad")]
      : !caught_up
        ? [ui.badge("catching_up", "warn")]
        : delay === null
          ? [ui.badge("connected")]
          : [
              html("span.amount", delay ? millis(delay) : `<${millis(1)}`),
              ui.meter("Round trip against Δ", delay, instance.delta_ms),
            ];
    return ui.row(ui.copyable(key), null, ...end);
  });
  return [
    html("p.hint", `Round trip against Δ = ${millis(instance.delta_ms)}`),
    html("ul.rows", ...rows),
  ];
}

/** @param {Status} status @param {Vtxo[]} vtxos */
function deadlines({ next_deadline, instances, chain }, vtxos) {
  const expiry = vtxos.reduce(
    (first, vtxo) => (vtxo.state === "void" ? first : Math.min(first, vtxo.expiry)),
    Infinity,
  );
  /** @type {[string, number][]} */
  const heights = [
    ["Swap or exit by", next_deadline ?? Infinity],
    ["First VTXO expires", expiry],
  ];
  for (const { state, release_height } of instances) {
    if (state === "active") heights.push(["Collateral is released", release_height]);
  }
  const rows = heights
    .filter(([, height]) => height < Infinity)
    .sort(([, a], [, b]) => a - b)
    .map(([name, height]) =>
      ui.row(name, until(height, chain.height), html("span.amount", `block ${digits(height)}`)),
    );
  return ui.list(rows, "Nothing is due.");
}
