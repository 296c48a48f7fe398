// Keeps the page in step with the controller, and shows what the user has selected.

import { call, chainPath, get, Problem, token } from "./api.js";
import { chainDetails, linkDetails, nodeDetails, overview } from "./details.js";
import { byId, html, number, percent, rate, reference, select, show, tag } from "./dom.js";
import { addForm, removal, reoptimizeForm } from "./forms.js";
import { NetworkMap } from "./map.js";

const CHAINS_AT_A_TIME = 200;
const CHAINS_IN_PANEL = 30;
const EVENTS_SHOWN = 100;
const LEAST_PAUSE_MS = 1000;

const map = new NetworkMap(byId("map"));
const view = { status: null, topology: null, selected: null, routes: [], limit: CHAINS_AT_A_TIME, opener: null };
let round = 0;
let timer;

const page = {
  refresh,
  showRoutes(routes) {
    view.routes = routes;
    map.update(view);
  },
  /** Do something without polling meanwhile. */
  async paused(action) {
    stopPolling();
    try {
      await action();
    } finally {
      refresh();
    }
  },
};

function stopPolling() {
  clearTimeout(timer);
  round += 1;
}

async function refresh() {
  stopPolling();
  if (!token.get()) return signOut();
  const [mine, started] = [round, performance.now()];
  try {
    const state = await fetchState();
    if (mine === round) render(state);
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    if (mine !== round) return;
    if (error.status === 401) return signOut("The controller does not know this token.");
    enter();
    byId("live").classList.add("stale");
    show(byId("notice"), `${error.message} What is shown may be out of date.`);
  } finally {
    // A large network answers slowly, and then gets longer pauses.
    const pause = Math.min(10000, Math.max(LEAST_PAUSE_MS, 5 * (performance.now() - started)));
    if (mine === round && !document.hidden) timer = setTimeout(refresh, pause);
  }
}

async function fetchState() {
  const { selected, limit } = view;
  const filters = { search: byId("search").value, state: byId("state").value };
  const status = await get("status");
  const [topology, chains, events] = await Promise.all([
    get("topology"),
    call("GET", "chains", { query: { ...filters, limit } }),
    get("events", { last: EVENTS_SHOWN, chain: selected?.kind === "chain" && selected.id }),
  ]);
  // A standby does not talk to the switches, which tells nothing about them.
  if (status.role !== "leader") topology.nodes.forEach((node) => (node.connected = null));
  const listsAll = !filters.search && !filters.state && chains.total <= limit;
  const [detail, down] = await Promise.all([
    fetchDetail(selected, topology, chains.body, listsAll),
    status.chains.down && !selected ? get("chains", { state: "down", limit: CHAINS_IN_PANEL }) : [],
  ]);
  return { status, topology, chains, events, detail, down };
}

function selectedIn({ nodes, links }, selected) {
  if (selected?.kind === "node") return nodes.find(({ name }) => name === selected.id);
  return selected?.kind === "link" && links.find(({ id }) => id === selected.id);
}

async function fetchDetail(selected, topology, listed, listsAll) {
  if (selectedIn(topology, selected)) {
    return call("GET", "chains", { query: { [selected.kind]: selected.id, limit: CHAINS_IN_PANEL } });
  }
  if (selected?.kind !== "chain") return null;
  const chain = listed.find(({ id }) => id === selected.id);
  if (chain || listsAll) return chain;
  return get(chainPath(selected.id)).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
}

let layingOut = false;

/** The first layout of a large network takes seconds, which the rest of the page does not wait for. */
async function ensureLayout() {
  if (layingOut || map.knows(view.topology.nodes)) return;
  layingOut = true;
  try {
    map.setLayout(await get("layout"));
    show(byId("node-names"), view.topology.nodes.map(({ name }) => html("option", { value: name })));
    map.update(view);
  } catch (error) {
    show(byId("notice"), error.message);
  } finally {
    layingOut = false;
  }
}

function enter() {
  byId("sign-in").hidden = true;
  byId("live").hidden = false;
}

function signOut(problem) {
  stopPolling();
  token.forget();
  byId("live").hidden = true;
  byId("sign-in").hidden = false;
  show(byId("sign-in-problem"), problem);
  byId("token").focus();
}

const mayWrite = () => view.status.access === "admin" && view.status.role === "leader";

function render({ status, topology, chains, events, detail, down }) {
  Object.assign(view, { status, topology });
  enter();
  byId("live").classList.remove("stale");
  renderStatus(status);
  renderChains(chains);
  renderEvents(events);
  renderPanel(detail, down);
  map.update(view);
  ensureLayout();
}

function renderStatus({ role, leader, ready, reason, access, switches, links, chains, instances, cost, gap }) {
  const figure = (name, value, bad) => html("div", { class: bad ? "bad" : null }, html("dt", {}, name), html("dd", {}, value));
  const leaderLink = /^https?:\/\//.test(leader) ? html("a", { href: leader }, leader.replace(/^.*?\/\//, "")) : leader;
  const others = ["installing", "down"].filter((state) => chains[state]).map((state) => `, ${number(chains[state])} ${state}`);
  show(byId("summary"),
    figure("Leader", role === "leader" ? "this controller" : leaderLink ?? "none", role !== "leader" && !leader),
    role === "leader" && figure("Switches", `${switches.connected} of ${switches.total}`, switches.connected < switches.total),
    role === "leader" && figure("Links up", `${links.up} of ${links.total}`, links.up < links.total),
    figure("Chains", [`${number(chains.active)} active`, others], chains.down),
    figure("Instances", number(instances)),
    figure("Cost", number(cost.total)),
    gap != null && figure("Last proven gap", percent(gap)));
  show(byId("notice"), role !== "leader" && leader
    ? ["This controller is a standby. Live switches and all changes are at the leader, ", leaderLink.cloneNode?.(true) ?? leader, "."]
    : !ready && `Not ready: ${reason}`);
  for (const button of [byId("open-add"), byId("open-reoptimize")]) {
    button.disabled = !mayWrite();
    button.title = mayWrite() ? "" : access === "admin" ? "Only the leader takes changes" : "This token may only read";
  }
}

function renderChains({ body, total }) {
  const current = view.selected?.kind === "chain" ? view.selected.id : null;
  const tabStop = body.some(({ id }) => id === current) ? current : body[0]?.id;
  const showMore = () => {
    view.limit += CHAINS_AT_A_TIME;
    refresh();
  };
  show(byId("chain-count"), number(total));
  show(byId("chain-list"),
    body.map((chain) => html("li", {}, html("button", {
      "data-key": chain.id, "aria-current": chain.id === current && "true", tabindex: chain.id === tabStop ? 0 : -1, click: () => select("chain", chain.id),
    }, html("b", {}, chain.id), tag(chain.state),
    html("span", { class: "quiet" }, `${chain.source} ${chain.symmetric ? "⇄" : "→"} ${chain.destination} · ${rate(chain.bandwidth)}`)))),
    total > body.length && html("li", {}, html("button", { "data-key": "", click: showMore }, `Show more of the other ${number(total - body.length)}`)),
    !total && html("li", { class: "quiet" }, "No chains."));
}

function renderEvents(events) {
  show(byId("event-scope"), view.selected?.kind === "chain" && `of ${view.selected.id}`);
  show(byId("event-list"), events.reverse().map(({ time, kind, chain, message }) => {
    const moment = new Date(time * 1000);
    const subject = chain != null && reference("chain", chain);
    if (subject) subject.tabIndex = -1; // the list of chains is the keyboard's way to them
    const isBrief = view.selected?.kind !== "chain" && ["placed", "moved"].includes(kind);
    return html("li", {}, html("time", { title: moment.toString() }, moment.toLocaleTimeString("en-GB")),
      html("span", { class: "kind" }, kind.replaceAll("_", " ")),
      html("span", isBrief ? { class: "brief", title: message } : {}, subject && [subject, " "], message));
  }), !events.length && html("li", { class: "quiet" }, "None yet."));
}

function renderPanel(detail, down) {
  const { selected, status, topology } = view;
  if (selected?.kind === "form") return;
  view.routes = detail?.placement ? [{ placement: detail.placement, style: "current" }] : [];
  const place = selectedIn(topology, selected);
  let content = overview(topology, down, status.chains.down);
  if (place) content = selected.kind === "node" ? nodeDetails(place, topology, detail) : linkDetails(place, detail);
  else if (detail?.state) content = chainDetails(detail, topology);
  else if (selected) content = [html("p", { class: "problem" }, `There is no ${selected.kind} ${selected.id} now.`), content];
  show(byId("details"), content);
  const removable = detail?.state && mayWrite() ? detail.id : undefined;
  if (byId("controls").firstChild?.dataset.chain !== removable) {
    byId("controls").replaceChildren(...(removable === undefined ? [] : [removal(page, removable)]));
  }
}

function choose(selected) {
  const hadFocus = byId("panel").contains(document.activeElement);
  Object.assign(view, { selected, routes: [] });
  byId("controls").replaceChildren();
  byId("panel").scrollTop = 0;
  if (!hadFocus) view.opener = document.activeElement;
  else (!selected && view.opener?.isConnected ? view.opener : byId("panel")).focus();
  refresh();
}

function openForm(form) {
  choose({ kind: "form" });
  show(byId("details"));
  byId("controls").append(form);
  form.querySelector("input").focus();
}

function moveInList(event) {
  const buttons = [...byId("chain-list").querySelectorAll("button")];
  const at = buttons.indexOf(document.activeElement);
  const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: buttons.length - 1 }[event.key];
  if (to === undefined) return;
  event.preventDefault();
  buttons[to]?.focus();
}

function findNode({ target }) {
  const typed = target.value.trim().toLowerCase();
  const names = view.topology.nodes.map(({ name }) => name);
  const name = names.find((each) => each.toLowerCase() === typed) ?? names.find((each) => each.toLowerCase().includes(typed));
  if (!typed || !name) return;
  target.value = "";
  map.focus(name);
  select("node", name);
}

function signIn(value) {
  if (!/^[!-~]+$/.test(value)) return signOut("A token has only ASCII characters, and no spaces.");
  token.set(value);
  choose(null);
}

/** A link may carry the token after `#`, which browsers do not send. It must not stay in the history. */
function start() {
  const offered = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (!offered) return refresh();
  history.replaceState(null, "", location.pathname);
  signIn(offered);
}

document.addEventListener("choose", ({ detail }) => choose(detail));
document.addEventListener("keydown", ({ key }) => key === "Escape" && view.selected && choose(null));
document.addEventListener("visibilitychange", () => !document.hidden && token.get() && refresh());
addEventListener("hashchange", start);
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(byId("token").value.trim());
  byId("token").value = "";
});
byId("sign-out").addEventListener("click", () => signOut());
byId("open-add").addEventListener("click", () => openForm(addForm(page, view.topology)));
byId("open-reoptimize").addEventListener("click", () => openForm(reoptimizeForm(page)));
byId("search").addEventListener("input", refresh);
byId("state").addEventListener("change", refresh);
byId("chain-list").addEventListener("keydown", moveInList);
byId("find-node").addEventListener("change", findNode);
byId("zoom-in").addEventListener("click", () => map.viewport.zoomBy(1.5));
byId("zoom-out").addEventListener("click", () => map.viewport.zoomBy(1 / 1.5));
byId("zoom-fit").addEventListener("click", () => map.viewport.fit());
start();
