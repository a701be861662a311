// Each receiver's noise through time, the smallest detectable magnitude, and the log.

import { byId, element, fill, get, escapeHtml, SHAPES } from "../common.js";
import { clock, timeText, zoneName } from "../units.js";
import { AXIS, axis, heading, instead, plot } from "./common.js";

const RANGE_DB = 20;
const PIXELS_A_LABEL = 34; // of the plot's height, of which the rows have about half
const KINDS = ["noise_m_s", "noise_counts"];
const EMPTY = { noise_m_s: {}, noise_counts: {}, detectable_mw: null };
const SCALE = [[0, "#1d4ed8"], [0.5, "#27364b"], [0.75, "#f0a722"], [1, "#ff4d4d"]];

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const noiseOf = (note) => ({ ...note.noise_counts, ...note.noise_m_s });

// Each note is a column, and an empty one stands wherever nothing is on record.
function columns(notes) {
  const found = notes.flatMap((note, i) => (note.until_ms < notes[i + 1]?.time_ms ? [note, { ...EMPTY, time_ms: note.until_ms }] : [note]));
  return { found, edges: [...found.map((note) => note.time_ms), notes.at(-1).until_ms].map(clock()) };
}

// In decibels over the box's usual noise, so that a noisy receiver and a noisy hour both stand out.
// The boxes share one axis of numbered rows, on which this one's begin at `firstRow`.
function boxTraces({ box, notes, names, labels }, firstRow) {
  const { found, edges } = columns(notes);
  const usual = Object.fromEntries(KINDS.map((kind) => [kind, median(notes.flatMap((note) => Object.values(note[kind])))]));
  const cells = (of) => names.map((name, i) => found.map((note) => {
    const kind = KINDS.find((its) => Object.hasOwn(note[its], name));
    return kind ? of(note[kind][name], kind, labels[i]) : null;
  }));
  const noise = {
    type: "heatmap", name: "noise", yaxis: "y2", coloraxis: "coloraxis", x: edges, y: [...names, null].map((_, i) => firstRow + i - 0.5),
    z: cells((value, kind) => 20 * Math.log10(value / usual[kind])), ygap: names.length < 60 ? 1 : 0, hoverongaps: false, hovertemplate: "%{text}<extra></extra>",
    text: cells((value, kind, label) => `${label}: ${kind === "noise_m_s" ? `${(1e9 * value).toPrecision(2)} nm/s` : `${value} counts`}`),
  };
  const detectable = {
    name: "detectable", x: edges.slice(0, -1), y: found.map((note) => note.detectable_mw), mode: "lines+markers", marker: { size: 3 }, line: { color: "#4cc9f0" },
    hovertemplate: `Mw %{y}<extra>${escapeHtml(box)}</extra>`,
  };
  return names.length ? [noise, detectable] : [detectable];
}

// `rows` has the names of the groups of receivers, for each box with a large array.
function drawNoise(view, { notes: byBox, rows }, outlines) {
  const several = Object.keys(byBox).length > 1;
  const boxes = Object.entries(byBox).sort().map(([box, notes]) => {
    const names = (Object.hasOwn(rows, box) ? rows[box] : null) ?? outlines.find((outline) => outline.box === box)?.receivers ?? [...new Set(notes.flatMap((note) => Object.keys(noiseOf(note))))];
    return { box, notes, names, labels: names.map((name) => escapeHtml(several ? `${box} ${name}` : name)) };
  });
  if (!boxes.length) return plot("noise", view, [], instead("no box has reported its health here"));
  const labels = boxes.flatMap((its) => its.labels);
  const ticks = [...labels.keys()].filter((i) => i % Math.ceil((labels.length * PIXELS_A_LABEL) / byId("noise").clientHeight) === 0);
  const traces = boxes.flatMap((its, i) => boxTraces(its, boxes.slice(0, i).flatMap(({ names }) => names).length));
  const amber = view.site.study.thresholds.amber_mw;
  return plot("noise", view, traces, {
    ...heading(`${Object.keys(rows).length ? "The noisiest receiver of each group," : "Noise"} over the usual; blank where nothing was measured`),
    xaxis: axis(`time (${zoneName()})`, { type: "date", nticks: 4, tickangle: 0 }), yaxis: axis("detects Mw", { domain: [0, 0.22], nticks: 4 }),
    yaxis2: { ...AXIS, domain: [0.27, 1], range: [labels.length - 0.5, -0.5], tickvals: ticks, ticktext: ticks.map((i) => labels[i]), showgrid: false },
    coloraxis: { cmin: -RANGE_DB, cmax: RANGE_DB, colorscale: SCALE, colorbar: { title: { text: "dB" }, thickness: 10, len: 0.7, y: 1, yanchor: "top" } },
    shapes: amber == null ? [] : [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: amber, y1: amber, line: { color: "#f0a722", width: 1, dash: "dash" } }],
  });
}

function showLog({ log, log_is_whole }) {
  const entry = ({ time, box, kind, text }) => element("p", {},
    element("span", { className: `badge ${kind}` }, `${SHAPES[kind] ?? ""} ${kind}`.trim()), element("small", {}, `${timeText(time).slice(5)} · ${box}`), element("span", {}, text));
  fill("log", [log, zoneName()], () => [...log.toReversed().map(entry), ...(log_is_whole ? [] : [element("p", {}, "Earlier lines are in log.csv.")])]);
}

export async function drawHealth(view, outlines) {
  const [start, end] = [view.window[0] ?? (view.stage === null ? null : view.span[0]), view.window[1] ?? (view.part.end && Date.parse(view.part.end))];
  const health = await get("page/health", { site: view.site.name, ...(start ? { start_ms: Math.floor(start) } : {}), ...(end ? { end_ms: Math.ceil(end) } : {}) });
  showLog(health);
  return drawNoise(view, health, outlines);
}
