// The pumps, the magnitudes and the rate of events, on one time axis.

import { get, OUTSIDE_COLOUR, escapeHtml, stageColour, Unreachable } from "../common.js";
import { motionInBrief } from "../motion.js";
import { clock, fromClock, unit, zoneName } from "../units.js";
import { AXIS, axis, dots, plot, ring } from "./common.js";

// Each curve's key, colour, and room above it, so that the three lie apart.
const CURVES = { pressure: ["pressure_mpa", "#ff6b6b", 1.05], rate: ["rate_m3_min", "#6cb2ff", 1.3], proppant: ["proppant_kg_m3", "#d9a441", 2.2] };
const BIN_SECONDS = [2, 5, 10, 30, 60, 300, 900, 3600];
const MOST_BINS = 120;
const SPLIT = 0.52; // of the height, between the events and the pumps
const NO_PUMPS = { time_ms: [], pressure_mpa: [], rate_m3_min: [], proppant_kg_m3: [] };
let fetched = { question: null };
let zoomed = null; // the times that the axis shows, if they are not all of the view's

const covers = (outer, inner) => outer[0] <= inner[0] && outer[1] >= inner[1];

// Without the control room, the curves that were last fetched will do if they cover the times. Otherwise there are none.
async function pumpsOf({ site }, times) {
  const question = JSON.stringify([site.name, site.change, times]);
  try {
    if (fetched.question !== question) fetched = { question, site, times, pumps: await get("page/pumps", { site: site.name, start_ms: times[0], end_ms: times[1] + 1 }) };
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    if (fetched.site !== site || !covers(fetched.times, times)) return NO_PUMPS;
  }
  return fetched.pumps;
}

// The axis itself says what it shows, since a zoom can end in many ways. True if that has changed.
function readZoom(graph, span) {
  const times = graph._fullLayout.xaxis.range.map((text) => Math.round(fromClock(text.length > 10 ? text.slice(0, 23) : `${text} 00:00`)));
  const before = String(zoomed);
  zoomed = span[1] && times.every(Number.isFinite) && !covers(times, span) ? times : null;
  return String(zoomed) !== before;
}

function rate({ events, span }, shown) {
  const width = 1000 * (BIN_SECONDS.find((seconds) => (span[1] - span[0]) / (1000 * seconds) < MOST_BINS) ?? 86400);
  const counts = new Map();
  for (const { ms } of events) counts.set(Math.floor(ms / width), (counts.get(Math.floor(ms / width)) ?? 0) + 1);
  return {
    type: "bar", yaxis: "y2", width, marker: { color: "#2a3649", line: { width: 0 } }, hoverinfo: "skip",
    x: [...counts.keys()].map((bin) => shown((bin + 0.5) * width)), y: [...counts.values()].map((count) => (count * 60000) / width),
  };
}

function curves(pumps, shown) {
  const [traces, axes] = [[], {}];
  const x = pumps.time_ms.map(shown);
  for (const [kind, [key, color, headroom]] of Object.entries(CURVES)) {
    if (!pumps[key].some((value) => value !== null)) continue;
    const [{ name, size }, index] = [unit(kind), traces.length];
    const y = pumps[key].map((value) => (value === null ? null : value / size));
    traces.push({ name: kind, x, y, yaxis: `y${3 + index}`, mode: "lines", line: { color, width: 1.5 }, hovertemplate: `%{y:.4~r} ${name}<extra>${kind}</extra>` });
    axes[`yaxis${3 + index}`] = {
      ...AXIS, title: { text: index ? name : `${kind}<br>${name}`, font: { color, size: 12 }, standoff: 2 }, tickfont: { color }, tickmode: "auto", nticks: 4, fixedrange: true,
      range: [0, headroom * y.reduce((most, value) => Math.max(most, value ?? 0), 1e-3)], showgrid: !index, automargin: false,
      ...(index ? { overlaying: "y3", side: "right" } : { domain: [SPLIT + 0.03, 1] }), ...(index === 2 ? { anchor: "free", position: 1, shift: 52 } : {}),
    };
  }
  return { traces, axes };
}

function marks(view, shown) {
  const { thresholds, magnitude_type } = view.site.study;
  const verticalLine = (ms, line) => ({ type: "line", yref: "paper", x0: shown(ms), x1: shown(ms), y0: 0, y1: 1, line });
  const starts = view.site.stages.map((part, index) => ({ part, index, ms: Date.parse(part.start) })).filter(({ ms }) => ms >= view.span[0] && ms <= view.span[1]);
  const limits = [["amber", "#f0a722"], ["red", "#ff4d4d"]].map(([light, color]) => [thresholds[`${light}_${magnitude_type.toLowerCase()}`], color]);
  return {
    shapes: [
      ...starts.map(({ index, ms }) => verticalLine(ms, { color: stageColour(index), width: 1 })),
      ...view.motions.slice(-200).map(({ ms }) => verticalLine(ms, { color: OUTSIDE_COLOUR, width: 2, dash: "dot" })),
      ...limits.filter(([limit]) => limit != null).map(([limit, color]) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: { color, width: 1, dash: "dash" } })),
    ],
    annotations: starts.map(({ part, index, ms }) => (
      { text: escapeHtml(part.name.slice(0, 16)), x: shown(ms), yref: "paper", y: 1, xanchor: "left", yanchor: "bottom", showarrow: false, font: { color: stageColour(index) } })),
  };
}

// `onZoom` asks for it to be drawn again, with the pumps in finer detail.
export async function drawHistory(view, onZoom) {
  const shown = clock();
  const subject = JSON.stringify([view.site.name, view.stage, zoneName()]);
  const pumps = curves(await pumpsOf(view, zoomed ?? view.span), shown);
  const zone = zoneName();
  const at = (event) => ((event.clocks ??= {})[zone] ??= shown(event.ms));
  const motions = {
    name: "motions", x: view.motions.map(at), y: view.motions.map(() => 0), yaxis: "y2", keys: view.motions.map(({ key }) => key), cliponaxis: false,
    mode: "markers", marker: { symbol: "triangle-up", size: 14, color: OUTSIDE_COLOUR }, text: view.motions.map((motion) => escapeHtml(motionInBrief(motion))), hovertemplate: "%{text}<extra></extra>",
  };
  const rim = Math.max((view.span[1] - view.span[0]) / 100, 1000);
  const domain = [0, pumps.traces.length ? SPLIT - 0.03 : 1];
  const made = await plot("history", view, [rate(view, shown), ...dots(view, at, (event) => event.size), motions, ...pumps.traces], {
    ...marks(view, shown), ...pumps.axes, margin: { l: 72, r: pumps.traces.length > 2 ? 108 : 58, t: 22, b: 38 },
    xaxis: { ...AXIS, type: "date", anchor: "y2", uirevision: subject, visible: view.span[1] > 0, range: [shown(view.span[0] - rim), shown(view.span[1] + rim)] },
    yaxis: axis(view.site.study.magnitude_type, { overlaying: "y2", tickmode: "auto", nticks: 5, fixedrange: true, automargin: false }),
    yaxis2: axis("a minute", { domain, side: "right", showgrid: false, nticks: 4, rangemode: "tozero", fixedrange: true, automargin: false }),
  });
  const followZoom = () => readZoom(made, view.span) && onZoom();
  made.removeAllListeners("plotly_relayout");
  made.on("plotly_relayout", followZoom);
  followZoom();
}

export const ringHistory = (event) => ring("history", event && clock()(event.ms), event?.size);
