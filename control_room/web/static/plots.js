// The map, two sections, and magnitude and rate against time.

import { byId, plain, stageColour } from "./common.js";

const VIEWS = { map: ["east", "north"], east: ["east", "depth"], north: ["north", "depth"] };
const WEBGL_FROM = 2000; // events
const ELLIPSES = 150; // of the latest events
const NINETY = 2.146; // standard deviations, in two dimensions
const CONFIG = { responsive: true, displaylogo: false, scrollZoom: true, modeBarButtonsToRemove: ["select2d", "lasso2d", "sendChartToCloud"] };
const AXIS = { gridcolor: "#222b38", zeroline: false, exponentformat: "none", automargin: true };
const AXES = ["east", "north", "depth"];

const frame = (site) => ({
  paper_bgcolor: "#161c25", plot_bgcolor: "#161c25", font: { color: "#8e9bad" }, showlegend: false,
  margin: { l: 50, r: 14, t: 12, b: 38 }, uirevision: site, hovermode: "closest", dragmode: "pan",
});

function ellipses(events, [a, b]) {
  const x = [], y = [];
  for (const event of events.slice(-ELLIPSES).filter((e) => e.placed)) {
    const [first, second] = [event[`sigma_${a}_m`], event[`sigma_${b}_m`]];
    const lean = first ? event[`cov_${a}_${b}_m2`] / first : 0;
    const rest = Math.sqrt(Math.max(second ** 2 - lean ** 2, 0));
    for (let turn = 0; turn <= 24; turn++) {
      const [cos, sin] = [Math.cos((turn * Math.PI) / 12), Math.sin((turn * Math.PI) / 12)];
      x.push(event[`${a}_m`] + NINETY * first * cos);
      y.push(event[`${b}_m`] + NINETY * (lean * cos + rest * sin));
    }
    x.push(null);
    y.push(null);
  }
  return { x, y, mode: "lines", line: { color: "#ffffff22", width: 1 }, hoverinfo: "skip" };
}

function geometry(outline, view) {
  const along = (points) => Object.fromEntries(["x", "y"].map((key, i) => [key, points.map((p) => p[AXES.indexOf(view[i])])]));
  const [a, b] = view.map((axis) => outline.volume[`${axis}_m`]);
  const shallowest = Math.min(outline.volume.depth_m[0], ...Object.values(outline.receivers).map((p) => p[2])) - 60;
  return [
    { x: [a[0], a[1], a[1], a[0], a[0]], y: [b[0], b[0], b[1], b[1], b[0]], mode: "lines", line: { color: "#3a4658", width: 1, dash: "dot" }, hoverinfo: "skip" },
    ...Object.entries(outline.wells).map(([name, path]) => (
      { ...along(path.filter((p) => p[2] > shallowest)), mode: "lines", line: { color: "#c3ccd9", width: 2 }, text: plain(name), hoverinfo: "text" })),
    { ...along(Object.values(outline.receivers)), mode: "markers", marker: { symbol: "triangle-down", size: 10, color: "#fff" }, text: Object.keys(outline.receivers).map(plain), hoverinfo: "text" },
  ];
}

// One trace for each colour: WebGL draws those far faster than a colour for each point.
function groups(events, stages, byTime) {
  const starts = stages.filter((s) => s.start).map((s) => Date.parse(s.start));
  const [first, span] = [events[0].ms, events.at(-1).ms - events[0].ms + 1];
  const out = new Map();
  for (const event of events) {
    const colour = byTime ? `hsl(${250 - 10 * Math.floor((21 * (event.ms - first)) / span)}, 85%, 62%)` : stageColour(starts.findLastIndex((s) => s <= event.ms) + 1);
    const key = colour + event.placed;
    if (!out.has(key)) out.set(key, { colour, placed: event.placed, events: [] });
    out.get(key).events.push(event);
  }
  return [...out.values()];
}

function dots(all, many, x, y, least) {
  return all.map(({ colour, placed, events }) => ({
    type: many ? "scattergl" : "scatter", mode: "markers", x: Float64Array.from(events, x), y: Float64Array.from(events, y),
    customdata: events.map((e) => e.key), hovertemplate: "%{x}, %{y}<extra></extra>",
    marker: {
      color: colour, opacity: placed ? 0.85 : 0.4, symbol: placed ? "circle" : "x", line: { width: 0 },
      size: many ? 3 : events.map((e) => Math.min(4 + 4 * ((e.mw ?? least) - least), 24)),
    },
  }));
}

function rate(events) {
  const span = events.at(-1).ms - events[0].ms;
  const width = 1000 * ([2, 5, 10, 30, 60, 300, 900, 3600].find((s) => span / s < 100000) ?? 86400);
  const counts = new Map();
  for (const { ms } of events) counts.set(Math.floor(ms / width), (counts.get(Math.floor(ms / width)) ?? 0) + 1);
  return {
    type: "bar", yaxis: "y2", width, marker: { color: "#2f3d52", line: { width: 0 } }, hoverinfo: "y",
    x: [...counts.keys()].map((bin) => (bin + 0.5) * width), y: [...counts.values()].map((n) => (n * 60000) / width),
  };
}

export function draw({ site, events, outlines, stages, byTime, thresholds, onClick }) {
  const all = events.length ? groups(events, stages, byTime) : [];
  const many = events.length > WEBGL_FROM;
  const least = events.reduce((low, e) => Math.min(low, e.mw ?? low), 9);
  const plots = Object.entries(VIEWS).map(([id, view]) => [id,
    [ellipses(events, view), ...outlines.flatMap((o) => geometry(o, view)), ...dots(all, many, (e) => e[`${view[0]}_m`], (e) => e[`${view[1]}_m`], least)],
    { ...frame(site), xaxis: { ...AXIS, title: { text: `${view[0]} (m)` } },
      yaxis: { ...AXIS, title: { text: `${view[1]} (m)` }, scaleanchor: "x", autorange: view[1] === "depth" ? "reversed" : true } },
  ]);
  const shapes = [["amber_mw", "#f0a722"], ["red_mw", "#ff4d4d"]].filter(([key]) => thresholds[key] != null).map(([key, color]) => (
    { type: "line", xref: "paper", x0: 0, x1: 1, y0: thresholds[key], y1: thresholds[key], line: { color, width: 1, dash: "dash" } }));
  plots.push(["history",
    events.length ? [rate(events), ...dots(all, many, (e) => e.ms, (e) => e.mw ?? NaN, least)] : [],
    { ...frame(site), shapes, xaxis: { ...AXIS, type: "date" }, yaxis: { ...AXIS, title: { text: "Mw" }, overlaying: "y2", tickmode: "auto" },
      yaxis2: { ...AXIS, title: { text: "events a minute" }, side: "right", showgrid: false } },
  ]);
  return Promise.all(plots.map(async ([id, traces, layout]) => {
    const plot = await Plotly.react(byId(id), traces, layout, CONFIG);
    plot.removeAllListeners("plotly_click");
    plot.on("plotly_click", ({ points }) => points[0].customdata && onClick(points[0].customdata));
  }));
}
