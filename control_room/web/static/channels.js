// The state of a box's channels: a bar for each, or a map of a large array.

import { element, shape } from "./common.js";

const FAULTS = { dead: "red", clipped: "amber", noisy: "amber" };
const MAP_COLOURS = { ok: "#2fa45a", offline: "#566173", noisy: "#f0a722", clipped: "#f15bb5", dead: "#ff4d4d" };
const [DOT_PIXELS, FAULT_PIXELS] = [2.5, 5];

// Gives the first fault of any of some channels, or else "ok".
function faultFinder(status) {
  if (status.state === "offline" || status.coverage === 0) return () => "offline";
  const faulty = Object.keys(FAULTS).map((kind) => [kind, new Set(status.channels?.[kind])]);
  return (...names) => faulty.find(([, its]) => names.some((name) => its.has(name)))?.[0] ?? "ok";
}

const channelsOf = (station) => [..."12Z"].map((component) => `${station}.${component}`);

function bars(stations, fault) {
  const bar = (name) => element("i", { className: FAULTS[fault(name)] ?? (fault(name) === "ok" ? "green" : "offline"), title: `${name} ${fault(name)}` });
  return element("div", { className: "channels" }, ...stations.map((station) => element("span", {}, ...channelsOf(station).map(bar))));
}

// One path of dots for each state, with the faults on top. `places` are from 0 to 1000, east and south.
function map(stations, places, fault) {
  const states = stations.map((station) => fault(...channelsOf(station)));
  const [width, height] = [0, 1].map((axis) => places.reduce((most, place) => Math.max(most, place[axis]), 0));
  const svg = shape("svg", { viewBox: `-30 -30 ${width + 60} ${height + 60}`, role: "img", "aria-label": "Map of the receivers" });
  const counts = [];
  for (const [state, stroke] of Object.entries(MAP_COLOURS)) {
    const dots = places.filter((_, i) => states[i] === state).map(([x, y]) => `M${x},${y}h0`);
    if (!dots.length) continue;
    const pixels = state in FAULTS ? FAULT_PIXELS : DOT_PIXELS;
    svg.append(shape("path", { d: dots.join(""), stroke, "stroke-width": pixels, "stroke-linecap": "round", "vector-effect": "non-scaling-stroke" }));
    const swatch = element("span", {}, "● ");
    swatch.style.color = stroke;
    counts.push(element("p", {}, swatch, `${dots.length.toLocaleString("en")} ${state}`));
  }
  return element("div", { className: "receiver-map" }, svg, element("div", {}, ...counts));
}

export function channels(status, outline) {
  const fault = faultFinder(status);
  return outline?.places ? map(outline.receivers, outline.places, fault) : bars(outline?.receivers ?? [], fault);
}
