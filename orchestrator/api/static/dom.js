// Building the page. Strings only ever become text nodes or attribute values, never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replace the children that differ. Focus stays on the element with the same `data-key`. */
export function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const old = [...parent.childNodes];
  const fresh = [...html("div", {}, children).childNodes];
  fresh.forEach((child, i) => {
    if (!old[i]) parent.append(child);
    else if (!old[i].isEqualNode(child)) old[i].replaceWith(child);
  });
  old.slice(fresh.length).forEach((child) => child.remove());
  if (focused && !focused.isConnected) {
    const keyed = [...parent.querySelectorAll("[data-key]")];
    const same = keyed.find((element) => element.dataset.key === focused.dataset.key);
    (same ?? keyed[0] ?? parent).focus({ preventScroll: true });
  }
}

/** Ask the page to show a chain, a node or a link, or with no arguments the overview. */
export const select = (kind, id) =>
  document.dispatchEvent(new CustomEvent("choose", { detail: kind ? { kind, id } : null }));

export const reference = (kind, id) =>
  html("button", { type: "button", class: "reference", "data-key": `${kind} ${id}`, click: () => select(kind, id) }, id);

export const heading = (title, ...beside) =>
  html("div", { class: "heading" }, html("h2", {}, title), beside,
    html("button", { type: "button", class: "plain", "aria-label": "Close", "data-key": "close", click: () => select() }, "✕"));

export const tag = (text, tone = text) => html("span", { class: `tag ${tone}` }, text);

export const facts = (pairs) =>
  html("dl", { class: "facts" },
    pairs.filter(([, value]) => value || value === 0).map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));

export const loadClass = (share) => (share > 0.9 ? "full" : share >= 0.7 ? "busy" : share > 0 ? "light" : "idle");

export const gauge = (label, share, text = percent(share, 0)) =>
  html("div", { class: "gauge" }, html("span", {}, label), html("span", { class: "quiet" }, text),
    html("progress", { class: loadClass(share), value: share.toFixed(3), "aria-hidden": "true" }));

export const number = (value) =>
  value.toLocaleString("en", Math.abs(value) >= 1 ? { maximumFractionDigits: value >= 1000 ? 0 : 2 } : { maximumSignificantDigits: 2 });

export const percent = (share, digits = 2) => `${(share * 100).toFixed(digits)}%`;

export const rate = (mbits) => (mbits >= 1000 ? `${number(mbits / 1000)} Gbit/s` : `${number(mbits)} Mbit/s`);

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const linkLoad = (link) => Math.max(...link.reserved) / link.bandwidth;

export const nodeLoad = (node) => (node.cores ? 1 - node.residual_cores / node.cores : 0);

/** What is wrong or special about a node or a link, in a word or two. */
export function condition(item) {
  if (!item.up) return "down";
  if (item.compute_up === false) return "compute down";
  if (item.connected === false) return "not connected";
  if (item.damped) return "damped";
  return item.drained ? "drained" : null;
}
