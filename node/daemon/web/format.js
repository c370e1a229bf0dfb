// Amounts, heights and times, as people read and type them.

const MAX_SATS = 21e14;
/** A narrow space groups digits: a comma or a point would mean decimals to some readers. */
const GROUP = "\u202f";

/** @param {number} value */
export const digits = (value) => String(value).replace(/\B(?=(\d{3})+$)/g, GROUP);

/** @param {number} value */
export const sats = (value) => `${digits(value)}\u00a0sat`;

/** @param {number} value */
export const millis = (value) => `${digits(value)}\u00a0ms`;

/** @param {number} value @param {string} noun */
export const count = (value, noun) => `${digits(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** One of the API's fixed words, such as `in_progress`. @param {string} word */
export const words = (word) => capital(word.replaceAll("_", " "));

/** One of the node's messages, which have no capital or full stop. @param {string} text */
export const sentence = (text) => capital(text).replace(/[^.?!]$/, "$&.");

/** @param {string} id */
export const short = (id) => `${id.slice(0, 8)}…${id.slice(-4)}`;

/** @param {number} unix */
export function time(unix) {
  const date = new Date(unix * 1000);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { dateStyle: isToday ? undefined : "medium", timeStyle: "short" });
}

/**
 * How far off a height is, at ten minutes a block.
 * @param {number} height
 * @param {number | null} tip
 */
export function until(height, tip) {
  if (tip === null) return "";
  const blocks = height - tip;
  if (blocks <= 0) return "reached";
  const span =
    blocks < 12
      ? `${blocks * 10} min`
      : blocks < 288
        ? `${Math.round(blocks / 6)} h`
        : `${Math.round(blocks / 144)} days`;
  return `in ${count(blocks, "block")}, about ${span}`;
}

/**
 * Reads an amount by the command line's rules, and also as this page shows it.
 * @param {string} text
 * @returns {number} Sats.
 * @throws {RangeError} With the cause and the remedy.
 */
export function parseAmount(text) {
  if (text.includes(",")) {
    throw new RangeError("a comma can mark thousands or decimals; write 1000 or 0.001 BTC");
  }
  const clean = text.trim().toLowerCase().replaceAll("_", "").replaceAll(GROUP, "");
  const match = /^(?=\.?\d)(\d*)(\.\d*)?\s*(btc|sats?|satoshis?)?$/.exec(clean);
  if (!match) throw new RangeError("not an amount; write it like 21000 or 0.00021 BTC");
  const [, whole, point, unit] = match;
  if (point && unit !== "btc") {
    throw new RangeError("a decimal point needs the unit BTC; add it, or give whole sats");
  }
  const decimals = (point ?? "").slice(1).replace(/0+$/, "");
  if (decimals.length > 8) throw new RangeError("a bitcoin has only 8 decimals; round the amount");
  const amount = Number(unit === "btc" ? whole + decimals.padEnd(8, "0") : whole);
  if (amount > MAX_SATS) throw new RangeError("more than 21 million bitcoin; check the unit");
  return amount;
}
