// How one stage grew. The numbers are the report's, and so are of all its events, whatever the filters.

import { get } from "../common.js";
import { clock, number, unit, zoneName } from "../units.js";
import { axis, heading, instead, plot, WEBGL_FROM } from "./common.js";

const COLOUR = "#4cc9f0";
const BIN = 0.1;

const known = (values) => values.some((value) => value);

function moment(view, { name, volume_m3, moment_n_m }) {
  const title = heading(`${name}: moment against volume`);
  if (!known(volume_m3) || !known(moment_n_m)) return plot("moment", view, [], { ...title, ...instead(known(moment_n_m) ? "no pump rate" : "no magnitudes") });
  const volume = unit("volume");
  const trace = { x: [0, ...volume_m3.map((value) => value / volume.size)], y: [0, ...moment_n_m.map((value) => value / 1e6)], mode: "lines", line: { color: COLOUR, shape: "hv" } };
  return plot("moment", view, [trace], { ...title, xaxis: axis(`slurry pumped (${volume.name})`), yaxis: axis("cumulative moment (MN m)") });
}

function distance(view, { name, time_ms, distance_m }) {
  const title = heading(`${name}: distance from the perforations`);
  if (!known(distance_m)) return plot("distance", view, [], { ...title, ...instead("no perforations, or no events") });
  const length = unit("length");
  const trace = {
    type: time_ms.length > WEBGL_FROM ? "scattergl" : "scatter", mode: "markers", marker: { color: COLOUR, size: 4, opacity: 0.7 },
    x: time_ms.map(clock()), y: distance_m.map((value) => (value === null ? null : value / length.size)),
  };
  return plot("distance", view, [trace], { ...title, xaxis: axis(`time (${zoneName()})`, { type: "date", nticks: 4, tickangle: 0 }), yaxis: axis(`distance (${length.name})`, { rangemode: "tozero" }) });
}

function distribution(view, { name, bins, counts, law }) {
  const title = heading(law ? `${name}: b ${number(law.b_value, 2)} ± ${number(law.b_error, 2)}, complete from ${number(law.complete, 1)}` : `${name}: too few events for a b-value`);
  if (!bins.length) return plot("distribution", view, [], { ...title, ...instead("no magnitudes") });
  const larger = counts.map((_, i) => counts.slice(i).reduce((a, b) => a + b));
  const ends = law ? [law.complete, bins.at(-1)] : [];
  return plot("distribution", view, [
    { type: "bar", name: "in the bin", x: bins, y: counts, width: 0.85 * BIN, marker: { color: "#3a4a63" } },
    { name: "this large or larger", x: bins.map((middle) => middle - BIN / 2), y: larger, mode: "markers", marker: { color: COLOUR } },
    { x: ends, y: ends.map((size) => law.events * 10 ** (-law.b_value * (size - law.complete))), mode: "lines", line: { color: "#ff6b6b" }, hoverinfo: "skip" },
  ], {
    ...title, xaxis: axis(view.site.study.magnitude_type), yaxis: axis("events, and those larger", { type: "log", dtick: 1, range: [-0.15, Math.log10(2 * larger[0])] }),
    shapes: ends.slice(0, 1).map((size) => ({ type: "line", yref: "paper", x0: size, x1: size, y0: 0, y1: 1, line: { color: "#9fabbc", width: 1, dash: "dash" } })),
  });
}

export async function drawGrowth(view) {
  const growth = await get("page/growth", { site: view.site.name, ...(view.stage === null ? {} : { stage: view.stage }) });
  if (/^\d/.test(growth.name)) growth.name = `Stage ${growth.name}`;
  return Promise.all([moment, distance, distribution].map((draw) => draw(view, growth)));
}
