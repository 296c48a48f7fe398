// What the side panel shows for the whole network, a chain, a node or a link.

import { condition, counted, facts, gauge, heading, html, linkLoad, nodeLoad, number, rate, reference, tag } from "./dom.js";
import { orderDiagram } from "./order.js";

const FULLEST = 4;
const MOST_LISTED = 12;

const section = (title, ...content) => content.flat().some(Boolean) && [html("h3", {}, title), content];
const conditionTag = (item) => tag(condition(item) ?? "up", !condition(item) ? "active" : !item.up || item.compute_up === false ? "down" : "installing");
const instanceLoad = (instance) => (instance.rate ? instance.load / instance.rate : 0);
const fullest = (items, load) => items.filter(load).sort((a, b) => load(b) - load(a)).slice(0, FULLEST);
const cores = (node) => `${node.cores - node.residual_cores} of ${counted(node.cores, "core")}`;
const line = (...content) => html("div", { class: "line" }, content);
const more = (count) => count > 0 && html("p", { class: "quiet" }, `and ${number(count)} more`);

/** `down` holds the first few of the `downCount` chains that are down. */
export function overview({ nodes, links, instances }, down, downCount) {
  const troubles = [
    ...nodes.filter(condition).map((node) => line(reference("node", node.name), conditionTag(node))),
    ...links.filter(condition).map((link) => line(reference("link", link.id), conditionTag(link))),
    ...instances.filter(({ state }) => state === "failed").map((instance) => line(instance.id, tag("failed", "down"))),
  ];
  const listed = down.slice(0, FULLEST);
  return [
    html("h2", {}, "Network"),
    section("Chains that are down", listed.map((chain) => html("p", { class: "trouble" }, reference("chain", chain.id), " ", chain.reason)),
      more(downCount - listed.length)),
    troubles.length ? section("Needs attention", troubles.slice(0, MOST_LISTED), more(troubles.length - MOST_LISTED))
      : html("p", { class: "quiet" }, "Every node and link is up."),
    section("Fullest links", fullest(links, linkLoad).map((link) => gauge(reference("link", link.id), linkLoad(link)))),
    section("Fullest nodes", fullest(nodes, nodeLoad).map((node) => gauge(reference("node", node.name), nodeLoad(node), cores(node)))),
    section("Fullest instances", fullest(instances, instanceLoad)
      .map((instance) => gauge([`${instance.id} at `, reference("node", instance.node)], instanceLoad(instance)))),
  ];
}

/** A placement as a list of its nodes, each with the steps taken there. */
export function itinerary({ path, steps }, describe) {
  return html("ol", { class: "itinerary" }, path.map((name, hop) =>
    html("li", {}, html("span", { class: "stop" }, name), steps.map((step, i) => step.hop === hop
      && html("div", { class: "step" }, html("b", {}, i + 1), html("span", {}, step.function),
        html("span", { class: "quiet" }, (step.instances ?? [step.instance]).map((id) => html("div", { class: "member" }, describe(id)))))))));
}

export function chainDetails(chain, { nodes, instances }) {
  const end = (name) => {
    const home = nodes.find((node) => node.hosts?.includes(name));
    return home ? html("span", {}, `${name} at `, reference("node", home.name)) : reference("node", name);
  };
  const describe = (id) => {
    const instance = instances.find((each) => each.id === id);
    if (!instance) return id;
    return `${id} · ${instance.state === "running" ? `${Math.round(100 * instanceLoad(instance))}%` : instance.state}`;
  };
  const limit = chain.max_latency == null ? "" : ` (limit ${number(chain.max_latency)} ms)`;
  const flow = (counts) => counts && `${counted(counts.packets_in, "packet")} in, ${number(counts.packets_delivered)} delivered`;
  const { forward, reverse } = chain.traffic ?? {};
  const traits = [
    chain.symmetric && "symmetric", chain.pinned && "pinned", chain.moving && "moving",
    chain.state === "active" && (chain.metered ? "metered" : "not metered"),
  ];
  return [
    heading(chain.id, tag(chain.state)),
    chain.reason && html("p", { class: chain.state === "down" ? "problem" : "quiet" }, chain.reason),
    facts([
      ["Ends", [end(chain.source), chain.symmetric ? " ⇄ " : " → ", end(chain.destination)]],
      ["Bandwidth", rate(chain.bandwidth)],
      ["Latency", chain.latency != null && `${number(chain.latency)} ms${limit}`],
      ["Forward", flow(forward)],
      ["Reverse", (chain.symmetric || reverse?.packets_in || reverse?.packets_delivered) ? flow(reverse) : null],
      ["Match", Object.entries(chain.match ?? {}).map(([key, value]) => `${key.replace("_", " ")} ${value}`).join(", ") || "all IP traffic"],
      ["Priority", chain.priority],
      ["Kept apart", chain.anti_affinity?.map((pair) => pair.join(" and ")).join("; ")],
      ["Dedicated", chain.dedicated?.join(", ")],
      ["Bypassing", chain.bypassed.join(", ")],
      ["Traits", traits.filter(Boolean).join(", ")],
    ]),
    section("Route and instances", chain.placement && itinerary(chain.placement, describe)),
    section("Order", orderDiagram(chain)),
  ];
}

const chainsThrough = ({ body, total }) =>
  section("Chains", total > 0 && html("p", { class: "chips" }, body.map((chain) => reference("chain", chain.id))), more(total - body.length));

export function nodeDetails(node, { links, instances }, chains) {
  return [
    heading(node.name, conditionTag(node)),
    gauge("Compute", nodeLoad(node), cores(node)),
    facts([
      ["Datapath", node.datapath_id],
      ["Switch", node.connected ? (node.in_step ? "connected, in step" : "connected, catching up") : node.connected === false && "not connected"],
      ["Rules", node.connected && node.rules],
      ["Meters", node.connected && (node.meters ? "yes" : "none, so bandwidth is not enforced here")],
    ]),
    section("Instances", instances.filter((each) => each.node === node.name).map((each) =>
      gauge(each.id, instanceLoad(each), each.state === "running" ? rate(each.load) : each.state))),
    section("Links", links.filter((link) => link.ends.includes(node.name)).map((link) =>
      gauge(reference("link", link.id), linkLoad(link), condition(link) ?? undefined))),
    chainsThrough(chains),
  ];
}

export function linkDetails(link, chains) {
  const direction = (from) => section(`From ${link.ends[from]}`,
    gauge("Reserved", link.reserved[from] / link.bandwidth, rate(link.reserved[from])),
    gauge("Measured", link.measured[from] / link.bandwidth, rate(link.measured[from])));
  return [
    heading(link.id, conditionTag(link)),
    facts([
      ["Ends", [reference("node", link.ends[0]), " – ", reference("node", link.ends[1])]],
      ["Ports", link.ports?.join(" and ")],
      ["Bandwidth", `${rate(link.bandwidth)} each way`],
      ["Latency", `${number(link.latency)} ms`],
      ["Cost", `${number(link.cost)} per Mbit/s`],
    ]),
    direction(0), direction(1), chainsThrough(chains),
  ];
}
