// Makes an invoice, and follows it until it is paid.

import { is, nullIf } from "./api.js";
import { byId, fill, find, html, svg } from "./dom.js";
import { millis, parseAmount, sats, sentence, time, words } from "./format.js";

/** @import { Api } from "./api.js" */
/** @import { Activity, Invoice } from "./types.js" */
/** @import { Tone } from "./widgets.js" */

export class Till {
  #api;
  /** The QR code that was last fetched. It has no URL if the invoice is too long for one. */
  #code = { id: "", url: "" };

  /** @param {Api} api @param {() => void} refresh */
  constructor(api, refresh) {
    this.#api = api;
    byId("ask").addEventListener("submit", (event) => {
      event.preventDefault();
      void this.#make().then(refresh);
    });
    byId("again").addEventListener("click", () => {
      sessionStorage.removeItem("invoice");
      showForm(true);
      byId("amount").focus();
    });
  }

  async #make() {
    const button = find("make", HTMLButtonElement);
    const amount = find("amount", HTMLInputElement).value.trim();
    const label = find("label", HTMLInputElement).value.trim() || null;
    button.disabled = true;
    try {
      /** @type {Invoice} */
      const invoice = await this.#api.post("invoices", {
        amount_sat: amount ? parseAmount(amount) : null,
        label,
      });
      sessionStorage.setItem("invoice", invoice.id);
      (await this.load())();
      find("ask", HTMLFormElement).reset();
      fill("ask-error");
      byId("invoice").focus();
    } catch (error) {
      if (!(error instanceof Error)) throw error;
      if (button.isConnected && !is(error, "unauthorized"))
        fill("ask-error", sentence(error.message));
    }
    button.disabled = false;
  }

  /** Asks how the invoice stands, and returns a function that draws it. */
  async load() {
    const id = sessionStorage.getItem("invoice");
    /** @type {Invoice | null} */
    const invoice = id ? await this.#api.get(`invoices/${id}`).catch(nullIf("not_found")) : null;
    const last = invoice?.payments.at(-1);
    /** @type {Activity | null} */
    const payment = last ? await this.#api.get(`history/${last}`) : null;
    if (invoice && invoice.id !== this.#code.id) {
      const image = await this.#api.blob(`invoices/${id}/qr.svg`).catch(nullIf("invalid"));
      // Another refresh may have fetched it meanwhile, and be showing it.
      if (invoice.id !== this.#code.id) {
        URL.revokeObjectURL(this.#code.url);
        this.#code = { id: invoice.id, url: image ? URL.createObjectURL(image) : "" };
      }
    }
    return () => {
      // A late answer about the last customer's invoice must not show as this one's.
      if (id !== sessionStorage.getItem("invoice")) return;
      showForm(!invoice);
      if (invoice) draw(invoice, payment, this.#code.url);
    };
  }
}

/** @param {boolean} isShown */
function showForm(isShown) {
  byId("ask").hidden = !isShown;
  byId("invoice").hidden = isShown;
}

/** @param {Invoice} invoice @param {Activity | null} payment @param {string} code */
function draw(invoice, payment, code) {
  const [tone, title, note] = verdict(invoice, payment);
  fill(
    "invoice-code",
    tone === "good"
      ? html("div.code.paid", tick())
      : invoice.status === "expired"
        ? html("div.code.soft", "Expired")
        : code
          ? Object.assign(html("img.code"), { src: code, alt: "The invoice’s QR code" })
          : html("div.code.soft", "Too long for a QR code. Copy it instead."),
    html("p.price", invoice.amount_sat === null ? "Any amount" : sats(invoice.amount_sat)),
    invoice.label && html("p.soft", html("bdi.label", invoice.label)),
  );
  fill("invoice-state", html(`p.verdict.${tone}`, title), html("p.hint", note));
  byId("copy-invoice").dataset["copy"] = invoice.uri;
}

/**
 * Only the invoice's status, which counts safe payments alone, can say "Accepted".
 * @param {Invoice} invoice
 * @param {Activity | null} payment Its latest.
 * @returns {[Tone, string, string]}
 */
function verdict({ status, amount_sat, paid_sat, pending_sat, expires_at }, payment) {
  const asked = amount_sat ?? paid_sat;
  const reason = payment?.reason ? sentence(payment.reason.message) : "";
  if (status === "overpaid")
    return ["good", "Accepted", `${sats(paid_sat - asked)} more than you asked for.`];
  if (status === "paid") {
    const wait = payment?.status === "accepted" ? payment.wait_ms : null;
    return [
      "good",
      "Accepted",
      `${sats(paid_sat)} received${wait === null ? "" : ` in ${millis(wait)}`}.`,
    ];
  }
  if (pending_sat > 0)
    return ["warn", "Not safe yet", `${sats(pending_sat)} is being checked. ${reason}`];
  if (status === "underpaid")
    return ["warn", "Underpaid", `${sats(asked - paid_sat)} is still due.`];
  if (payment && ["rejected", "lost"].includes(payment.status))
    return ["bad", `Payment ${payment.status}`, reason];
  if (status === "open") return ["plain", "Waiting for payment", `Good until ${time(expires_at)}.`];
  return ["plain", words(status), "Nothing is paid."];
}

const tick = () =>
  svg(
    "svg",
    { viewBox: "0 0 48 48", "aria-hidden": "true" },
    svg("circle", { cx: 24, cy: 24, r: 24 }),
    svg("path", { d: "M14 25l7 7 13-15" }),
  );
