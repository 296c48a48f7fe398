// The forms that change things: add a chain, remove one, re-optimize.
// Each takes `page`, with `showRoutes(routes)` for the map and `refresh()`.

import { call, chainPath, Problem } from "./api.js";
import { itinerary } from "./details.js";
import { counted, facts, heading, html, number, percent, select, show } from "./dom.js";

const field = (label, control) => html("label", {}, label, control);
const input = (label, name, attributes = {}) => field(label, html("input", { name, autocomplete: "off", ...attributes }));
const tick = (label, name) => html("label", { class: "tick" }, html("input", { type: "checkbox", name }), label);
const options = (names) => names.map((name) => html("option", { value: name }, name));
const row = (...content) => html("div", { class: "row" }, content);
const button = (text, click, attributes = {}) => html("button", { type: "button", click, ...attributes }, text);

/** A form with a preview and a button that applies it. Enter previews, so it never changes anything. */
function previewingForm(page, { title, fields, verb, preview, apply }) {
  const result = html("div", { class: "result", role: "status" });
  let busy = false;
  const clear = () => {
    show(result);
    page.showRoutes([]);
  };
  const run = async (action) => {
    form.querySelector("details:has(:invalid)")?.setAttribute("open", "");
    if (busy || !form.reportValidity()) return;
    busy = true;
    clear();
    show(result, html("p", { class: "quiet" }, "Working…"));
    form.querySelectorAll("[aria-invalid]").forEach((control) => control.removeAttribute("aria-invalid"));
    try {
      result.replaceChildren(html("div", {}, await action(form.elements)));
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      show(result, html("p", { class: "problem" }, error.message));
      const culprit = form.elements.namedItem(error.field === "id" ? "chain" : error.field ?? "");
      culprit?.setAttribute("aria-invalid", "true");
      culprit?.closest("details")?.setAttribute("open", "");
    } finally {
      busy = false;
    }
    result.scrollIntoView({ block: "nearest" });
  };
  const submit = (event) => {
    event.preventDefault();
    run(preview);
  };
  const form = html("form", { submit, input: clear, novalidate: true }, heading(title), fields,
    row(html("button", { name: "preview" }, "Preview"), button(verb, () => run(apply), { name: "apply", class: "primary" })), result);
  return form;
}

/**
 * A list that grows by choosing one function, or two, and pressing Add.
 * A choice that was never added stops the form: the chain would go without its firewall.
 */
function picker(label, name, functions, joint = null) {
  const entries = [];
  const chips = html("p", { class: "chips" });
  const check = () => {
    choices.forEach((choice) => choice.setCustomValidity(choice.value && "Press Add to include this, or clear it."));
    add.disabled = !choices.every((choice) => choice.value);
  };
  const choices = (joint ? ["first", "second"] : ["function"]).map((which) =>
    html("select", { name: `${name}-${which}`, "aria-label": `${label}: ${which}`, change: check },
      html("option", { value: "" }, "Choose…"), options(functions)));
  const edit = (...splice) => {
    entries.splice(...splice);
    chips.replaceChildren(...entries.map((entry, i) => button(`${entry.join(` ${joint} `)} ✕`, () => {
      edit(i, 1);
      choices[0].focus();
    }, { class: "chip", "aria-label": `Take out ${entry.join(` ${joint} `)}` })));
    chips.dispatchEvent(new Event("input", { bubbles: true }));
  };
  const include = () => {
    edit(entries.length, 0, choices.map((choice) => choice.value));
    choices.forEach((choice) => (choice.value = ""));
    choices[0].focus();
    check();
  };
  const add = button("Add", include, { name: `${name}-add`, "aria-label": `${label}: add`, disabled: true });
  const element = html("fieldset", {}, html("legend", {}, label), row(choices[0], joint && html("span", {}, joint), choices[1], add), chips);
  return { element, entries };
}

export function addForm(page, topology) {
  const nodes = topology.nodes.flatMap((node) => [node.name, ...(node.hosts ?? [])]);
  const kinds = topology.functions.map((each) => each.name);
  const functions = picker("Functions", "functions", kinds);
  const order = picker("Rules", "order", kinds, "before");
  const apart = picker("Never on one node", "apart", kinds, "and");
  const ends = ["source", "destination"].map((name) => html("select", { name }, options(nodes)));
  ends[1].selectedIndex = nodes.length - 1;
  const offerRules = (offered) => Object.assign(order.element, { hidden: !offered, disabled: !offered });
  offerRules(false);
  const ordering = html("select", { name: "ordering", change: () => offerRules(ordering.value === "rules") },
    html("option", { value: "listed" }, "As listed"), html("option", { value: "rules" }, "Any order that keeps these rules"));

  const describe = (controls) => {
    const typed = (name) => controls.namedItem(name).value.trim() || undefined;
    const matched = ["protocol", "destination_port", "source_prefix", "destination_prefix"].map((key) => [key, typed(`match.${key}`)]);
    return {
      id: typed("chain"), source: ends[0].value, destination: ends[1].value, bandwidth: typed("bandwidth"),
      max_latency: typed("max_latency"), priority: typed("priority"), functions: functions.entries.flat(),
      order: ordering.value === "rules" ? order.entries : undefined, anti_affinity: apart.entries,
      symmetric: controls.symmetric.checked, pinned: controls.pinned.checked, match: Object.fromEntries(matched),
    };
  };

  return previewingForm(page, {
    title: "Add a chain",
    verb: "Add chain",
    fields: [
      input("Id", "chain", { required: true }),
      row(field("Source", ends[0]), field("Destination", ends[1])),
      row(input("Bandwidth", "bandwidth", { required: true, placeholder: "Mbit/s" }), input("Latency limit", "max_latency", { placeholder: "ms" })),
      functions.element, field("Order", ordering), order.element,
      tick("Symmetric: replies take the same way back. Without it, this chain carries no replies", "symmetric"),
      html("details", {}, html("summary", {}, "Match, anti-affinity and more"),
        row(input("Protocol", "match.protocol", { placeholder: "any" }), input("Destination port", "match.destination_port", { placeholder: "any" })),
        row(input("Source prefix", "match.source_prefix"), input("Destination prefix", "match.destination_prefix")),
        apart.element, input("Priority where matches overlap", "priority", { placeholder: "0" }), tick("Pinned: only a failure moves it", "pinned")),
    ],
    async preview(controls) {
      const { body } = await call("POST", "chains", { query: { dry_run: true }, body: describe(controls) });
      if (ordering.isConnected) page.showRoutes([{ placement: body.placement, style: "proposed" }]);
      return [
        facts([["Added cost", number(body.added_cost)], ["Latency", `${number(body.latency ?? 0)} ms`], ["New instances", body.new_instances.length]]),
        itinerary(body.placement, (id) => (body.new_instances.includes(id) ? "new" : id)),
      ];
    },
    async apply(controls) {
      const { body } = await call("POST", "chains", { body: describe(controls) });
      select("chain", body.id);
    },
  });
}

export function reoptimizeForm(page) {
  const run = (dry_run) => async (controls) => {
    const amount = (name) => (controls[name].value === "" ? undefined : Number(controls[name].value));
    const body = { dry_run, reroute: controls.reroute.checked, time_limit: amount("time_limit"), max_moves: amount("max_moves") };
    const answer = await call("POST", "reoptimize", { body });
    page.refresh();
    return answer.status === 202 ? html("p", {}, "Still under way. The events will tell how it ends.") : outcome(page, answer.body);
  };
  return previewingForm(page, {
    title: "Re-optimize",
    verb: "Apply",
    fields: [
      html("p", { class: "quiet" }, "Moves chains to lower the cost, without loss. Applying solves again, on the state as it is then."),
      tick("Change routes too, and prove a gap", "reroute"),
      row(input("Time limit", "time_limit", { type: "number", min: 0, step: "any", placeholder: "seconds" }),
        input("Most moves", "max_moves", { type: "number", min: 0, placeholder: "any" })),
    ],
    preview: run(true),
    apply: run(false),
  });
}

function outcome(page, { dry_run, cost_before, cost_after, moves, gap, lower_bound }) {
  const saving = cost_before - cost_after;
  const compare = (move) => page.showRoutes([{ placement: move.before, style: "former" }, { placement: move.after, style: "proposed" }]);
  return [
    html("h3", {}, moves.length ? `${dry_run ? "Would move" : "Moved"} ${counted(moves.length, "chain")}` : "Nothing to move"),
    facts([
      ["Cost", moves.length ? `${number(cost_before)} → ${number(cost_after)}` : number(cost_after)],
      ["Saving", saving > 0 && `${number(saving)} (${percent(saving / cost_before)})`],
      ["Proven gap", gap != null && `${percent(gap)} above the bound of ${number(lower_bound)}`],
    ]),
    moves.length > 0 && html("p", { class: "quiet" }, "Choose one to see its old and new route."),
    html("p", { class: "chips" }, moves.map((move) => button(move.chain, () => compare(move), { class: "chip" }))),
  ];
}

/** A button that asks once more before it removes the chain. */
export function removal(page, id) {
  const element = html("div", { class: "removal", "data-chain": id });
  const offer = (problem) => show(element, problem && html("p", { class: "problem", role: "alert" }, problem),
    button("Remove chain", ask, { class: "danger", "data-key": "remove" }));
  const ask = () => show(element, html("p", {}, "Its traffic will be dropped."),
    row(button("Keep", () => offer(), { "data-key": "keep" }), button("Remove", remove, { class: "danger", "data-key": "confirm" })));
  const remove = async () => {
    try {
      await page.paused(() => call("DELETE", chainPath(id)).then(() => select()));
    } catch (error) {
      offer(error.message);
    }
  };
  offer();
  return element;
}
