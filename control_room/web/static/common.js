// Text from boxes only ever reaches the page through textContent, or through `escapeHtml` in a plot.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// Plotly reads a little HTML in its labels.
export const escapeHtml = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

async function answer(response) {
  if (response.status >= 500) throw new Error(`the control room could not answer (status ${response.status})`);
  const body = await response.json();
  if (!response.ok) throw new Error(typeof body.detail === "string" ? body.detail : body.detail[0].msg);
  return body;
}

export const LOST = "this page has lost the control room";

export class Unreachable extends Error {
  message = LOST;
}

const request = (path, options) => fetch(new URL(path, location.origin + location.pathname), options).then(answer, () => { throw new Unreachable(); });

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(path.endsWith("fleet") ? 5000 : 60000) });

export const post = (path, body) => request(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

// Microseconds from 1970, which a double holds exactly.
export const toMicros = (iso) => Date.parse(`${iso.slice(0, 19)}Z`) * 1000 + Number(iso.slice(20, 26));

export function toIso(micros) {
  const whole = Math.round(micros);
  return `${new Date(Math.floor(whole / 1e6) * 1000).toISOString().slice(0, 19)}.${String(whole % 1e6).padStart(6, "0")}Z`;
}

const filled = new Map();

// Rebuilding a list that has not changed would take the focus, and a click, away from the user.
export function fill(id, data, build) {
  const text = JSON.stringify(data);
  if (filled.get(id) === text) return;
  filled.set(id, text);
  byId(id).replaceChildren(...build());
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const row = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, ...[cell].flat())));

export const NO_STAGE_COLOUR = "#9aa7b8";
export const OUTSIDE_COLOUR = "#ff8a3d";
const STAGE_COLOURS = ["#4cc9f0", "#fee440", "#7ae582", "#f15bb5", "#a78bfa", "#2ec4b6", "#e9c9a0", "#5b8def"];
export const stageColour = (index) => (index < 0 ? NO_STAGE_COLOUR : STAGE_COLOURS[index % STAGE_COLOURS.length]);

export const TRACE_COLOURS = ["#7f9f6a", "#b8955a", "#dfe6ef"]; // of a receiver's components

export const TIME_COLOURS = Array.from({ length: 21 }, (_, step) => `hsl(${250 - 10 * step}, 85%, 62%)`); // from first to last

// Each light has a word and a shape of its own, beside its colour.
export const SHAPES = { green: "●", amber: "▲", red: "■", unknown: "?", silent: "✕" };

// Unknown already says that it may be anything.
export function lightWord(kind, mayBeTooLow) {
  const word = element("strong", {}, `${SHAPES[kind]} ${kind.toUpperCase()}`);
  if (kind === "amber" && mayBeTooLow) word.append(element("small", {}, "MAY BE RED"));
  return word;
}
