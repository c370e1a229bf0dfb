// Builds elements. A string only ever becomes a text node, and the page's policy forbids the rest.

/** @typedef {Node | string | false | null | undefined} Child */

/** @type {WeakMap<Element, string>} */
const shown = new WeakMap();

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @param {string} name A tag and its classes, such as `p.soft`.
 * @param {Child[]} children
 */
export function html(name, ...children) {
  const [tag = "div", ...classes] = name.split(".");
  const element = build(document.createElement(tag), {}, children);
  element.classList.add(...classes);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {HTMLElement} E
 * @param {string} id
 * @param {new () => E} type
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new TypeError(`the page has no ${type.name} #${id}`);
  return element;
}

/** @param {string} id */
export const byId = (id) => find(id, HTMLElement);

/**
 * Replaces an element's content only if it differs, so that a selection survives a refresh and a
 * screen reader hears nothing twice.
 * @param {string} id
 * @param {Child[]} children
 */
export function fill(id, ...children) {
  const [target, draft] = [byId(id), html("div", ...children)];
  const markup = draft.innerHTML;
  if (shown.get(target) === markup) return;
  shown.set(target, markup);
  const buttons = () => [...target.querySelectorAll("button")];
  const focused = buttons().findIndex((button) => button === document.activeElement);
  const folds = draft.querySelectorAll("details");
  target
    .querySelectorAll("details")
    .forEach(({ open }, at) => folds[at]?.toggleAttribute("open", open));
  target.replaceChildren(...draft.childNodes);
  buttons()[focused]?.focus({ preventScroll: true });
}
