// An operator's page.

import { fill, html } from "./dom.js";
import { count, digits, millis, sats, sentence, until } from "./format.js";
import * as ui from "./widgets.js";

/** @import { Api } from "./api.js" */
/** @import { View } from "./main.js" */
/** @import { Instance, Liquidity, OperatorBalance, OperatorStatus, Round, User } from "./types.js" */

const RECENT = 6;

/** @param {Api} api @returns {View} */
export function operatorView(api) {
  return async () => {
    /** @type {[OperatorStatus, OperatorBalance, Liquidity, Round[], User[]]} */
    const [status, balance, liquidity, rounds, users] = await Promise.all([
      api.get("operator/status"),
      api.get("operator/balance"),
      api.get("operator/liquidity"),
      /** @type {Promise<Round[]>} */ (api.latest("operator/rounds", RECENT)),
      api.get("operator/users"),
    ]);
    return () => {
      const tip = status.chain.height;
      const instances = status.instances.map((one) => instance(one, tip)).reverse();
      fill("state", state(status));
      fill("notices", ...ui.commonNotices(status), setup(status));
      fill("liquidity", ...money(balance));
      fill("exposure", ...exposure(liquidity));
      fill(
        "rounds",
        ui.list(rounds.map(round), "No rounds yet. The first user to board starts one."),
      );
      fill("batches", ...batches(liquidity, tip));
      fill(
        "instances",
        ui.list(instances, "No instance yet. Payments are instant once one backs them."),
      );
      fill("members", ui.list(users.map(user), "Nobody has asked to join."));
      return status.chain;
    };
  };
}

/** @param {OperatorStatus} status */
function state({ guard_problem, round_problem, winding_down, queued_requests, chain }) {
  if (guard_problem) return ui.notice("bad", "The guard signs nothing.", guard_problem);
  if (chain.blind || chain.alarm) return null;
  if (round_problem) return ui.notice("warn", "Rounds are held up.", round_problem);
  if (winding_down) return ui.notice("warn", "Winding down.", "only exits are served");
  const queue = queued_requests
    ? `${count(queued_requests, "request")} queued for a round`
    : "no request waits for a round";
  return ui.notice("good", "Serving payments and rounds.", queue);
}

/** @param {OperatorStatus} status */
function setup({ setup }) {
  if (!setup || setup.phase === "done") return null;
  if (setup.phase === "failed")
    return ui.notice("warn", "The last setup failed.", setup.error ?? "nothing was funded");
  return ui.notice(
    "plain",
    `Instance: ${setup.phase}.`,
    setup.error ?? `waiting for ${count(setup.awaited.length, "member")}`,
  );
}

/** @param {OperatorBalance} balance */
function money(balance) {
  return [
    ui.headline(balance.available_sat, "free for rounds"),
    ui.amounts([
      ["Pending", balance.pending_sat, "Unconfirmed or held"],
      ["In batches", balance.in_batches_sat, "Returns at expiry"],
      ["Collateral", balance.collateral_sat, "Locked until release"],
      ["Fee reserve", balance.reserve_sat, "Kept for its duties"],
    ]),
  ];
}

/** @param {Liquidity} liquidity */
function exposure({ exposure_sat, capacity_sat, owed_sat, earned_sat, mining_fees_sat }) {
  return [
    capacity_sat > 0
      ? ui.exposureGauge(exposure_sat, capacity_sat)
      : html("p.hint", "No instance is active."),
    ui.facts([
      ["Owed to users", sats(owed_sat)],
      ["Fees earned", sats(earned_sat)],
      ["Mining fees paid", sats(mining_fees_sat)],
    ]),
  ];
}

/** @param {Round} round */
function round({ id, commitment, state, vtxos, forfeits, batch_sat, earned_sat }) {
  const note = `${count(vtxos, "VTXO")} · ${count(forfeits, "forfeit")} · earned ${sats(earned_sat)}`;
  const title = html("span", `Round ${digits(id)} `, ui.copyable(commitment));
  return ui.row(title, note, html("span.amount", sats(batch_sat)), ui.badge(state));
}

/** @param {Liquidity} liquidity @param {number | null} tip */
function batches({ batches }, tip) {
  const rows = batches
    .slice(0, RECENT)
    .map(({ expiry, locked_sat }) =>
      ui.row(`Block ${digits(expiry)}`, until(expiry, tip), html("span.amount", sats(locked_sat))),
    );
  return [
    ui.list(rows, "No batch holds funds."),
    batches.length > RECENT && html("p.hint", `And ${digits(batches.length - RECENT)} later.`),
  ];
}

/** @param {Instance} instance @param {number | null} tip */
function instance({ id, state, capacity_sat, members, quorum, delta_ms, release_height }, tip) {
  const notes = [`Quorum ${quorum} of ${members.length}`, `Δ = ${millis(delta_ms)}`];
  if (state === "active")
    notes.push(`release at block ${digits(release_height)}, ${until(release_height, tip)}`);
  return ui.row(
    ui.copyable(id),
    notes.join(" · "),
    html("span.amount", sats(capacity_sat)),
    ui.badge(state),
  );
}

/** @param {User} user */
function user({ key, applying, admitted, instances, banned, offence }) {
  const badge = banned
    ? ui.badge("banned", "bad")
    : instances.length
      ? ui.badge("member", "good")
      : !admitted
        ? ui.badge("not_admitted", applying ? "warn" : "plain")
        : ui.badge(applying ? "applying" : "admitted");
  return ui.row(ui.copyable(key), offence && sentence(offence), badge);
}
