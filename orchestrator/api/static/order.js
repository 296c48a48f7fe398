// A chain's partial order, drawn with an arrow from each function to those that directly follow.

import { html, svg } from "./dom.js";
import { shortened, textWidth } from "./labels.js";

const [ROW, HEIGHT, GAP, MARGIN] = [42, 22, 10, 26];

/** For each position in `functions`, the positions that must come before it. */
function predecessors({ functions, order }) {
  const before = functions.map((name, i) =>
    new Set(functions.flatMap((other, j) => (j < i && (!order || other === name) ? [j] : []))));
  for (const sequence of order ?? []) {
    sequence.slice(1).forEach((name, i) => before[functions.indexOf(name)].add(functions.indexOf(sequence[i])));
  }
  before.forEach((earlier, via) => before.filter((set) => set.has(via)).forEach((set) => earlier.forEach((each) => set.add(each))));
  return before;
}

export function orderDiagram(chain) {
  const before = predecessors(chain);
  const all = chain.functions.map((name, i) => ({ i, name, text: shortened(name, 16), before: before[i] }));
  const ordered = all.filter((box) => box.before.size || before.some((set) => set.has(box.i)));
  const free = all.filter((box) => !ordered.includes(box));
  return [
    ordered.length > 0 && html("div", { class: "order" }, drawing(ordered)),
    free.length > 0 && html("p", { class: "chips" }, html("span", { class: "quiet" }, "At any point:"),
      free.map((box) => html("span", { class: "chip" }, box.name))),
  ];
}

function drawing(boxes) {
  const rows = [];
  for (const box of [...boxes].sort((a, b) => a.before.size - b.before.size)) {
    const earlier = boxes.filter((other) => box.before.has(other.i));
    box.parents = earlier.filter((parent) => !earlier.some((other) => other.before.has(parent.i)));
    box.row = Math.max(-1, ...earlier.map((other) => other.row)) + 1;
    box.width = Math.max(44, textWidth(box.text, 12) + 18);
    (rows[box.row] ??= []).push(box);
  }
  const width = Math.max(...rows.map(arrange)) + 2 * MARGIN;
  const height = (rows.length - 1) * ROW + HEIGHT + 2;
  const pairs = boxes.flatMap((box) => box.parents.map((parent) => [parent, box]));
  const label = pairs.map(([parent, box]) => `${parent.name} before ${box.name}`).join(", ");
  return svg("svg", { width, height, viewBox: `${-width / 2} -1 ${width} ${height}`, role: "img", "aria-label": label },
    pairs.map(([parent, box]) => arrow(parent, box, rows)),
    boxes.map((box) => svg("g", {}, svg("title", {}, box.name),
      svg("rect", { x: box.x - box.width / 2, y: box.row * ROW, width: box.width, height: HEIGHT, rx: 6 }),
      svg("text", { x: box.x, y: box.row * ROW + HEIGHT / 2 }, box.text))));
}

/** Centre a row, with each box near its parents, and return the row's width. */
function arrange(row) {
  const pull = (box) => box.parents.reduce((sum, parent) => sum + parent.x / box.parents.length, 0);
  const width = row.reduce((sum, box) => sum + box.width + GAP, -GAP);
  let left = -width / 2;
  for (const box of row.sort((a, b) => pull(a) - pull(b))) {
    box.x = left + box.width / 2;
    left += box.width + GAP;
  }
  return width;
}

function arrow(parent, box, rows) {
  const [top, bottom] = [parent.row * ROW + HEIGHT, box.row * ROW];
  const tip = box.x + Math.max(-box.width / 3, Math.min(box.width / 3, (parent.x - box.x) / 4));
  const bend = (x0, y0, x1, y1) => `C${x0} ${(y0 + y1) / 2} ${x1} ${(y0 + y1) / 2} ${x1} ${y1}`;
  let line = bend(parent.x, top, tip, bottom - 4);
  const between = rows.slice(parent.row + 1, box.row).flat();
  if (between.length) {
    // Pass the rows in between on the outside, so that the arrow seems to touch none of them.
    const lane = (parent.x + box.x < 0 ? -1 : 1) * (Math.max(...between.map((other) => Math.abs(other.x) + other.width / 2)) + GAP);
    const [enter, leave] = [top + ROW - HEIGHT, bottom - ROW + HEIGHT];
    line = `${bend(parent.x, top, lane, enter)}V${leave}${bend(lane, leave, tip, bottom - 4)}`;
  }
  return [svg("path", { d: `M${parent.x} ${top}${line}` }), svg("path", { class: "tip", d: `M${tip} ${bottom}l-3.5-5h7z` })];
}
