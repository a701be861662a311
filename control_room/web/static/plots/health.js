// Each receiver's noise through time, the smallest detectable magnitude, and the record of alarms.

import { element, fill, get, plain, row, SHAPES } from "../common.js";
import { clock, timeText, zoneName } from "../units.js";
import { AXIS, axis, heading, instead, plot } from "./common.js";

const LOUDEST_DB = 20;
const SCALE = [[0, "#1d4ed8"], [0.5, "#27364b"], [0.75, "#f0a722"], [1, "#ff4d4d"]];

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const noiseOf = (note) => ({ ...note.noise_counts, ...note.noise_m_s });

// In decibels over the box's usual noise, so that a loud receiver and a loud hour both stand out.
function noiseMap(box, notes, receivers, several) {
  const usual = Object.fromEntries(["noise_m_s", "noise_counts"].map((key) => [key, median(notes.flatMap((note) => Object.values(note[key])))]));
  const names = receivers ?? [...new Set(notes.flatMap((note) => Object.keys(noiseOf(note))))];
  const kindOf = (note, name) => ["noise_m_s", "noise_counts"].find((key) => Object.hasOwn(note[key], name));
  const cells = (of) => names.map((name) => notes.map((note) => (kindOf(note, name) ? of(note[kindOf(note, name)][name], kindOf(note, name)) : null)));
  return {
    type: "heatmap", name: "noise", yaxis: "y2", x: notes.map((note) => clock()(note.time_ms)), y: names.map((name) => plain(several ? `${box} ${name}` : name)),
    z: cells((value, kind) => 20 * Math.log10(value / usual[kind])), zmin: -LOUDEST_DB, zmax: LOUDEST_DB, colorscale: SCALE, ygap: names.length < 60 ? 1 : 0,
    text: cells((value, kind) => (kind === "noise_m_s" ? `${(1e9 * value).toPrecision(2)} nm/s` : `${value} counts`)), hoverongaps: false,
    hovertemplate: "%{y}: %{text}<extra></extra>", colorbar: { title: { text: "dB" }, thickness: 10, len: 0.7, y: 1, yanchor: "top" },
  };
}

function drawNoise(view, notes, outlines) {
  const [boxes, title] = [Object.entries(notes), heading("Noise over the usual; blank where a receiver did not work")];
  if (!boxes.length) return plot("noise", view, [], instead("no box has reported its health here"));
  const receiversOf = (box) => outlines.find((outline) => outline.box === box)?.receivers;
  const amber = view.site.study.thresholds.amber_mw;
  return plot("noise", view, boxes.flatMap(([box, its]) => [
    noiseMap(box, its, receiversOf(box), boxes.length > 1),
    { name: "detectable", x: its.map((note) => clock()(note.time_ms)), y: its.map((note) => note.detectable_mw), mode: "lines+markers", marker: { size: 3 }, line: { color: "#4cc9f0" }, hovertemplate: `Mw %{y}<extra>${plain(box)}</extra>` },
  ]), {
    ...title, xaxis: axis(`time (${zoneName()})`, { type: "date" }), yaxis: axis("detects Mw", { domain: [0, 0.22], nticks: 4 }),
    yaxis2: { ...AXIS, domain: [0.27, 1], type: "category", autorange: "reversed", showgrid: false },
    shapes: amber == null ? [] : [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: amber, y1: amber, line: { color: "#f0a722", width: 1, dash: "dash" } }],
  });
}

function showLog({ alarms, lights }) {
  const word = (kind) => element("span", { className: `badge ${kind}` }, `${SHAPES[kind]} ${kind}`);
  const entries = [
    ...lights.map(({ time, box, light, reason }) => ({ time, kind: light, text: `${box}: ${reason}` })),
    ...alarms.filter((alarm) => alarm.acknowledged).map((alarm) => ({ time: alarm.acknowledged, kind: alarm.kind, text: `${alarm.box}: acknowledged by ${alarm.by}` })),
  ].sort((a, b) => b.time.localeCompare(a.time));
  fill("log", [entries, zoneName()], () => entries.map(({ time, kind, text }) => row(timeText(time).slice(5), word(kind), text)));
}

export async function drawHealth(view, outlines) {
  const [start, end] = [view.window[0] ?? (view.stage === null ? null : view.span[0]), view.window[1] ?? (view.part.end && Date.parse(view.part.end))];
  const health = await get("page/health", { site: view.site.name, ...(start ? { start_ms: Math.floor(start) } : {}), ...(end ? { end_ms: Math.ceil(end) } : {}) });
  showLog(health);
  return drawNoise(view, health.notes, outlines);
}
