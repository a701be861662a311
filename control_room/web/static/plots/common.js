// What all plots share.

import { byId, element, OUTSIDE_COLOUR, escapeHtml, stageColour, TIME_COLOURS } from "../common.js";
import { choices } from "../units.js";

export const WEBGL_FROM = 2000; // events
export const AXIS = { gridcolor: "#222b38", zeroline: false, exponentformat: "none", automargin: true };
const CONFIG = { displaylogo: false, scrollZoom: true, modeBarButtonsToRemove: ["select2d", "lasso2d", "sendChartToCloud"] };
const HEADING_PIXELS = 36; // as in the style sheet
const TOOLBAR_PIXELS = 24;
// Alarms and notices take room from the plots.
const resizing = new ResizeObserver((changes) => changes.forEach(({ target }) => {
  const { width, height } = target._fullLayout;
  if (target.clientWidth && Math.abs(width - target.clientWidth) + Math.abs(height - target.clientHeight) > 2) Plotly.Plots.resize(target);
}));
const hooks = { onOpen: () => {}, onPoint: () => {} };

export const onEvents = (handlers) => Object.assign(hooks, handlers);
export const axis = (text, more = {}) => ({ ...AXIS, title: { text, standoff: 6 }, ...more });
export const heading = (text) => ({ heading: text, margin: { l: 50, r: 14, t: HEADING_PIXELS + TOOLBAR_PIXELS, b: 38 } });
export const instead = (text) => ({ xaxis: { visible: false }, yaxis: { visible: false }, annotations: [{ text, xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false }] });

// A user's zoom lasts until the subject or the units change.
export async function plot(id, view, traces, { heading: title, ...layout }) {
  const frame = {
    paper_bgcolor: "#161c25", plot_bgcolor: "#161c25", font: { color: "#9fabbc" }, showlegend: false,
    margin: { l: 50, r: 14, t: 12, b: 38 }, hovermode: "closest", dragmode: "pan",
    uirevision: JSON.stringify([view.site.name, view.stage, view.kind === "outside", choices()]),
  };
  const made = await Plotly.react(byId(id), traces, { ...frame, ...layout }, CONFIG);
  made.querySelector("h3")?.remove();
  if (title) made.append(element("h3", {}, title)); // Plotly's own title would not wrap, and would lie under its toolbar
  resizing.observe(made);
  const keyOf = ({ points: [point] }) => point.data.keys?.[point.pointNumber];
  for (const [name, hook] of [["plotly_click", "onOpen"], ["plotly_hover", "onPoint"]]) {
    made.removeAllListeners(name);
    made.on(name, (happening) => keyOf(happening) && hooks[hook](keyOf(happening)));
  }
  return made;
}

// In place of plots that cannot be drawn. What they showed before may no longer fit the filters.
export const blank = (ids, view, why) => Promise.all(ids.map((id) => plot(id, view, [], instead(`not drawn:<br>${escapeHtml(why)}`))));

// One group for each colour: WebGL draws those far faster than a colour for each point.
export function groups({ events, span, byTime }) {
  const found = new Map();
  for (const event of events) {
    const step = Math.floor((TIME_COLOURS.length * (event.ms - span[0])) / (span[1] - span[0] + 1));
    const colour = event.outside ? OUTSIDE_COLOUR : byTime ? TIME_COLOURS[step] : stageColour(event.stage);
    const symbol = event.outside ? "diamond-open" : (event.placed || !event.located) && !event.rejected ? "circle" : "x";
    const key = colour + symbol;
    if (!found.has(key)) found.set(key, { colour, symbol, events: [] });
    found.get(key).events.push(event);
  }
  return [...found.values()].sort((a, b) => (a.colour === OUTSIDE_COLOUR) - (b.colour === OUTSIDE_COLOUR));
}

// A dot grows with the magnitude. In a crowd all are small but the largest.
export function dotSizes(view) {
  const least = view.framed.reduce((low, event) => Math.min(low, event.size ?? low), 9);
  const smallest = view.framed.length > WEBGL_FROM ? 2 : view.framed.length > 400 ? 3 : 5;
  return (event) => Math.min(Math.max(smallest + 2.5 * ((event.size ?? least) - least) ** 1.5, event.outside ? 11 : 0), 24);
}

export function dots(view, x, y) {
  const size = dotSizes(view);
  return groups(view).map(({ colour, symbol, events }) => ({
    type: view.framed.length > WEBGL_FROM ? "scattergl" : "scatter", mode: "markers", name: symbol === "diamond-open" ? "outside" : "events",
    x: events.map(x), y: events.map(y), keys: events.map((event) => event.key), hoverinfo: "none",
    marker: { color: colour, symbol, opacity: symbol === "x" ? 0.5 : 0.85, line: { width: symbol === "diamond-open" ? 2 : 0, color: colour }, size: Float32Array.from(events, size) },
  }));
}

// A ring around the event that is pointed at. It is no part of the plot, so nothing has to be drawn again.
export function ring(id, x, y) {
  const graph = byId(id);
  const { xaxis, yaxis } = graph._fullLayout ?? {};
  let mark = graph.querySelector(".ring");
  if (!mark) graph.append((mark = Object.assign(document.createElement("i"), { className: "ring" })));
  const [left, top] = x == null || y == null || !xaxis || !yaxis ? [] : [xaxis.d2p(x), yaxis.d2p(y)];
  mark.hidden = !(left >= 0 && left <= xaxis._length && top >= 0 && top <= yaxis._length);
  if (!mark.hidden) Object.assign(mark.style, { left: `${xaxis._offset + left}px`, top: `${yaxis._offset + top}px` });
}
