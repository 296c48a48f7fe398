// The live map: links and nodes by load and condition, and a route on top of them.

import { condition, linkLoad, loadClass, nodeLoad, percent, select, show, svg } from "./dom.js";
import { LabelSpace, shortened, textWidth } from "./labels.js";
import { Viewport } from "./viewport.js";

const ARROWS = { ArrowRight: [1, 0], ArrowLeft: [-1, 0], ArrowDown: [0, 1], ArrowUp: [0, -1] };
const ZOOMS = { "+": 1.4, "=": 1.4, "-": 1 / 1.4, 0: 0 };
const PARALLEL_BOW = 22;
const CROSS = "M-4-4l8 8m0-8l-8 8";

const pair = (point) => point.map((each) => each.toFixed(1)).join(" ");
const endsKey = (ends) => JSON.stringify([...ends].sort());

export class NetworkMap {
  #layers = Object.fromEntries(["links", "routes", "nodes", "labels"].map((name) => [name, svg("g", { class: name })]));
  #layout = new Map();
  #points = new Map();
  #bundles = new Map();
  #scene = null;
  #stops = "";
  #cursor = null;
  #drawing = false;

  constructor(element) {
    this.element = element;
    this.viewport = new Viewport(element, () => this.#drawSoon());
    element.append(...Object.values(this.#layers));
    element.addEventListener("keydown", (event) => this.#key(event));
  }

  knows(nodes) {
    return nodes.length === this.#layout.size && nodes.every((node) => this.#layout.has(node.name));
  }

  setLayout(layout) {
    this.#layout = new Map(Object.entries(layout));
    this.viewport.extent = [0, 1].map((axis) => Math.max(0, ...Object.values(layout).map((point) => point[axis])));
  }

  /** `scene` has the `topology`, the `selected` node or link, and `routes`: placements with a style. */
  update(scene) {
    const stops = scene.routes.flatMap(({ placement }) => placement.path);
    const isHidden = (name) => this.#points.has(name) && !this.viewport.contains(this.#points.get(name));
    if (String(stops) !== this.#stops && stops.some(isHidden)) this.viewport.fit();
    this.#stops = String(stops);
    this.#scene = scene;
    this.#drawSoon();
  }

  focus(name) {
    if (!this.#points.has(name)) return;
    this.#cursor = name;
    this.viewport.reveal(this.#points.get(name));
    this.#draw();
    this.#layers.nodes.querySelector("[tabindex='0']").focus({ preventScroll: true });
  }

  #drawSoon() {
    if (this.#drawing) return;
    this.#drawing = true;
    requestAnimationFrame(() => {
      this.#drawing = false;
      this.#draw();
    });
  }

  #draw() {
    if (!this.#scene || !this.knows(this.#scene.topology.nodes)) return;
    const { nodes, links } = this.#scene.topology;
    this.#points = new Map([...this.#layout].map(([name, point]) => [name, this.viewport.project(point)]));
    this.#bundles = new Map(links.map((link) => [endsKey(link.ends), []]));
    links.forEach((link) => this.#bundles.get(endsKey(link.ends)).push(link.id));
    if (!this.#points.has(this.#cursor)) this.#cursor = nodes[0]?.name;
    const radius = Math.max(3, Math.min(11, 0.3 * Math.min(...this.viewport.scale)));
    const routes = this.#scene.routes.filter(({ placement }) => placement.path.every((name) => this.#points.has(name)));
    const onRoute = new Set(routes.flatMap(({ placement }) => placement.path));
    this.element.classList.toggle("has-route", routes.length > 0);
    show(this.#layers.links, links.map((link) => this.#link(link, radius)));
    show(this.#layers.routes, routes.map((route) => this.#route(route)));
    show(this.#layers.nodes, nodes.map((node) => this.#node(node, radius, onRoute.has(node.name))));
    show(this.#layers.labels, this.#labels(radius, onRoute, routes.at(-1)));
  }

  #isSelected(kind, id) {
    return this.#scene.selected?.kind === kind && this.#scene.selected.id === id;
  }

  /** A curve from one end of a link to the other, `aside` pixels to the right of the link itself. */
  #curve(ends, id, aside = 0) {
    const [from, to] = ends.map((name) => this.#points.get(name));
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]) || 1;
    const right = [(from[1] - to[1]) / length, (to[0] - from[0]) / length];
    const bundle = this.#bundles.get(endsKey(ends)) ?? [];
    const rank = bundle.includes(id) ? bundle.indexOf(id) - (bundle.length - 1) / 2 : 0;
    const bow = rank * PARALLEL_BOW * (ends[0] < ends[1] ? 1 : -1);
    const moved = (point, by) => point.map((each, axis) => each + right[axis] * by);
    const half = from.map((each, axis) => (each + to[axis]) / 2);
    return {
      d: `M${pair(moved(from, aside))}Q${pair(moved(half, bow + aside))} ${pair(moved(to, aside))}`,
      middle: moved(half, bow / 2 + aside),
      angle: (Math.atan2(to[1] - from[1], to[0] - from[0]) * 180) / Math.PI,
    };
  }

  #link(link, radius) {
    const { d, middle } = this.#curve(link.ends, link.id);
    const load = linkLoad(link);
    const classes = ["link", loadClass(load), condition(link), this.#isSelected("link", link.id) && "selected"];
    const width = (0.9 + radius / 14) * (1 + 2.2 * Math.sqrt(load));
    return svg("g", { class: classes.filter(Boolean).join(" "), "data-id": link.id, click: () => select("link", link.id) },
      svg("title", {}, `${link.id}: ${condition(link) ?? `${percent(load, 0)} reserved`}`),
      svg("path", { class: "target", d }),
      svg("path", { class: "wire", d, "stroke-width": width.toFixed(1) }),
      !link.up && svg("path", { class: "cross", d: CROSS, transform: `translate(${pair(middle)})` }));
  }

  #route({ placement, style }) {
    const hops = placement.path.slice(1).map((to, i) => [placement.path[i], to]);
    const isRetraced = ([from, to]) => hops.some((hop) => hop[0] === to && hop[1] === from);
    return svg("g", { class: `route ${style}` }, hops.map((hop, i) => {
      const { d, middle, angle } = this.#curve(hop, placement.links?.[i], isRetraced(hop) ? 5 : 0);
      const transform = `translate(${pair(middle)}) rotate(${angle.toFixed(1)})`;
      return [svg("path", { class: "hop", d }), svg("path", { class: "arrow", d: "M-6-6L7 0L-6 6z", transform })];
    }));
  }

  #node(node, radius, onRoute) {
    const load = nodeLoad(node);
    const state = condition(node);
    const text = `${node.name}: ${state ? `${state}, ` : ""}${node.cores - node.residual_cores} of ${node.cores} cores in use`;
    const classes = ["node", loadClass(load), state?.replace(" ", "-"), onRoute && "on-route", this.#isSelected("node", node.name) && "selected"];
    const ring = { r: (radius * 0.8).toFixed(1), "stroke-width": (radius * 0.42).toFixed(1) };
    const choose = () => {
      this.#cursor = node.name;
      select("node", node.name);
    };
    return svg("g", {
      class: classes.filter(Boolean).join(" "), transform: `translate(${pair(this.#points.get(node.name))})`,
      role: "button", "aria-label": text, tabindex: node.name === this.#cursor ? 0 : -1, "data-key": node.name, click: choose,
    },
    svg("title", {}, text),
    svg("circle", { class: "halo", r: (radius + 3.5).toFixed(1) }),
    svg("circle", { class: "track", ...ring }),
    svg("circle", { class: "use", ...ring, pathLength: 1, "stroke-dasharray": `${load.toFixed(3)} 1`, transform: "rotate(-90)" }),
    (!node.up || !node.compute_up) && svg("path", { class: "cross", d: CROSS, transform: `scale(${(radius / 4).toFixed(2)})` }));
  }

  #labels(radius, onRoute, route) {
    const { nodes, links } = this.#scene.topology;
    const space = new LabelSpace([...this.#points.values()], radius, this.viewport);
    const lines = new Map(nodes.map(({ name }) => [name, []]));
    for (const { ends } of links) {
      const weight = ends.every((name) => onRoute.has(name)) ? 10 : 1;
      ends.forEach((name, side) => lines.get(name).push({ to: this.#points.get(ends[1 - side]), weight }));
    }
    const badges = route ? this.#badges(space, route, lines) : [];
    const isNeeded = ({ name }) => onRoute.has(name) || this.#isSelected("node", name)
      || (name === this.#cursor && this.element.contains(document.activeElement));
    const weight = (node) => 1e6 * isNeeded(node) + 1e4 * Boolean(condition(node)) + 20 * nodeLoad(node) + lines.get(node.name).length;
    const names = [...nodes].sort((a, b) => weight(b) - weight(a)).map((node) => {
      const text = shortened(node.name, 18);
      const box = space.claim(this.#points.get(node.name), textWidth(text) + 6, 15, { lines: lines.get(node.name), needed: isNeeded(node) });
      return box && svg("text", { class: isNeeded(node) ? "name strong" : "name", ...centre(box) }, text);
    });
    return [names, badges];
  }

  /** The steps that a route takes at each node, numbered as packets meet them. */
  #badges(space, { placement, style }, linesFrom) {
    const steps = placement.steps.map((step, i) => ({ ...step, number: i + 1, node: placement.path[step.hop] }));
    return [...new Set(steps.map((step) => step.node))].map((node) => {
      const lines = steps.filter((step) => step.node === node).map((step) =>
        `${step.number}  ${shortened(step.function, 16)}${step.instances?.length > 1 ? ` ×${step.instances.length}` : ""}`);
      if (lines.length > 5) lines.splice(4, Infinity, `and ${lines.length - 4} more`);
      const width = Math.max(...lines.map((line) => textWidth(line))) + 14;
      const box = space.claim(this.#points.get(node), width, 14 * lines.length + 6, { lines: linesFrom.get(node), above: true, needed: true });
      return box && svg("g", { class: `badge ${style}` }, svg("rect", { ...box, rx: 5 }),
        lines.map((line, i) => svg("text", { x: box.x + 7, y: box.y + 10.5 + 14 * i }, line)));
    });
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) this.focus(this.#neighbour(ARROWS[event.key]));
    else if (event.key in ZOOMS) this.viewport.zoomBy(ZOOMS[event.key], this.#points.get(this.#cursor));
    else if (event.key === "Enter" || event.key === " ") select("node", this.#cursor);
    else return;
    event.preventDefault();
  }

  /** The nearest node in a direction, where straying from that direction counts double. */
  #neighbour([dx, dy]) {
    const [x, y] = this.#points.get(this.#cursor);
    const ahead = [...this.#points].map(([name, point]) => {
      const [along, across] = [(point[0] - x) * dx + (point[1] - y) * dy, (point[0] - x) * dy - (point[1] - y) * dx];
      return { name, along, distance: along + 2 * Math.abs(across) };
    }).filter(({ along }) => along > 0);
    return ahead.sort((a, b) => a.distance - b.distance)[0]?.name;
  }
}

const centre = (box) => ({ x: (box.x + box.width / 2).toFixed(1), y: (box.y + box.height / 2).toFixed(1) });
