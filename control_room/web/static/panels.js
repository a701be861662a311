// The traffic light, and the lists at the side.

import { byId, element, stageColour } from "./common.js";

const RANK = ["green", "unknown", "amber", "red"];
const FAULTS = { dead: "red", clipped: "amber", noisy: "amber" };
const shown = (value, unit = "") => (value == null ? "–" : `${value}${unit}`);
const last = new Map();

// Rebuilding a list that has not changed would take the focus, and a click, away from the user.
function fill(id, data, build) {
  if (last.get(id) === JSON.stringify(data)) return;
  last.set(id, JSON.stringify(data));
  byId(id).replaceChildren(...build(data));
}

// The worst light of all boxes, whichever site is being looked at.
export function showLight(boxes, otherwise) {
  const worst = boxes.toSorted((a, b) => RANK.indexOf(b.alert.light) - RANK.indexOf(a.alert.light))[0];
  const { light, reason, until } = worst?.alert ?? { light: "unknown", reason: otherwise };
  const text = `${worst ? `${worst.site} / ${worst.box}: ` : ""}${reason}${until ? `; held until ${until.slice(11, 19)} UTC` : ""}`;
  byId("light").className = light;
  byId("light").replaceChildren(element("strong", {}, light.toUpperCase()), element("span", {}, text));
}

function channels(status, outline) {
  const colour = (name) => (status.state === "offline" ? "unknown" : Object.entries(FAULTS).find(([kind]) => status.channels?.[kind]?.includes(name))?.[1] ?? "green");
  const tool = (station) => element("span", {}, ...[..."12Z"].map((c) => element("i", { className: colour(`${station}.${c}`), title: `${station}.${c}` })));
  return element("div", { className: "channels" }, ...Object.keys(outline?.receivers ?? {}).map(tool));
}

export function showBoxes(boxes, outlines) {
  fill("boxes", [boxes, outlines.length], () => boxes.map(({ site, box, status }) => element("div", { className: "box" },
    element("span", { className: `badge ${status.state}` }, status.state), element("b", {}, `${site} / ${box}`),
    element("p", {}, status.coverage == null ? "" : `detects Mw ${shown(status.detectable_mw?.toFixed(1))} · coverage ${Math.round(100 * status.coverage)}% · lag ${status.lag_s} s · ${status.backend} · model ${status.model_version}`),
    channels(status, outlines.find((o) => o.site === site && o.box === box)),
    ...status.problems.map((problem) => element("p", { className: "problem" }, problem)))));
}

export function showStages(stages, onRemove) {
  fill("stages", stages, () => stages.map((stage, i) => {
    const dot = element("span", {}, "● ");
    dot.style.color = stageColour(i + Boolean(stages[0].start));
    const b = stage.b_value == null ? null : `${stage.b_value.toFixed(2)} ± ${stage.b_error.toFixed(2)}`;
    const cells = [stage.events, shown(stage.largest_mw?.toFixed(1)), shown(stage.azimuth_deg, "°"), shown(stage.length_m, " m"), shown(stage.height_m, " m"), shown(b)];
    const remove = stage.start ? [element("button", { title: "Remove this stage's mark", onclick: () => onRemove(stage.name) }, "×")] : [];
    return element("tr", {}, element("td", {}, dot, stage.name), ...cells.map((text) => element("td", {}, text)), element("td", {}, ...remove));
  }));
}

export function showQueue({ queue, waiting }, onOpen) {
  byId("waiting").textContent = `(${waiting})`;
  fill("queue", queue, () => queue.map((event) => element("button", { onclick: () => onOpen(event) },
    `${event.time.slice(11, 23)}  Mw ${shown(event.mw?.toFixed(1))}  ${event.flags.join(", ")}`)));
}
