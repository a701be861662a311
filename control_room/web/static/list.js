// The sortable list of events. Only the rows in view exist.

import { byId, element } from "./common.js";
import { chooseKind } from "./filters.js";
import { motionInBrief } from "./motion.js";
import { clock, length, number, unit } from "./units.js";

const ROW_PIXELS = 28; // as in the style sheet
const error = (event) => (event.sigma_east_m == null ? null : Math.hypot(event.sigma_east_m, event.sigma_north_m, event.sigma_depth_m));

function note(event) {
  if (event.rejected && event.review?.by?.length) return `rejected by ${event.review.by.join(", ")}`;
  return event.flags.map((flag) => (flag === "edge" ? "◇ outside" : flag)).join(", ");
}

const COLUMNS = {
  time: { name: () => "time", value: (event) => event.ms, text: (ms) => clock()(ms).slice(5, 19) },
  size: { name: (view) => view.site.study.magnitude_type, value: (event) => event.size, text: (size) => number(size, 1) },
  depth: { name: () => `depth ${unit("length").name}`, value: (event) => event.depth_m, text: length },
  error: { name: () => `± ${unit("length").name}`, value: error, text: length },
  confidence: { name: () => "conf.", value: (event) => event.confidence, text: (value) => number(value, 2) },
  flags: { name: () => "flags", value: (event) => note(event) || null, text: (text) => text ?? "" },
};
const list = byId("list");
let [view, rows, order, pointed, hooks, inView] = [null, [], { by: "time", sign: -1 }, null, {}, null];

function sorted() {
  const { value } = COLUMNS[order.by];
  const keyed = [...view.events, ...view.motions].map((event) => [value(event), event]);
  const [known, unknown] = [keyed.filter(([key]) => key != null), keyed.filter(([key]) => key == null)];
  known.sort(([a], [b]) => (a < b ? -order.sign : a > b ? order.sign : 0));
  return [...known, ...unknown].map(([, event]) => event);
}

function rowOf(event, index) {
  const texts = Object.values(COLUMNS).map(({ value, text }) => text(value(event)));
  const cells = event.motion_id ? [texts[0], `▲ ${motionInBrief(event)}`] : texts;
  const made = element("button", { className: `row${event.motion_id ? " motion" : event.outside ? " outside" : ""}`, role: "row" },
    ...cells.map((text) => element("span", { role: "gridcell", title: text }, text)));
  made.style.top = `${index * ROW_PIXELS}px`;
  made.dataset.key = event.key;
  made.onclick = () => hooks.onOpen(event.key);
  made.onpointerenter = made.onfocus = () => hooks.onPoint(event.key, false);
  return made;
}

function drawRows() {
  const first = Math.max(Math.floor(list.scrollTop / ROW_PIXELS) - 4, 0);
  const shown = rows.slice(first, first + Math.ceil(list.clientHeight / ROW_PIXELS) + 8);
  const gist = JSON.stringify([first, shown.map(({ key, revision, number }) => [key, revision, number]), unit("length"), clock()(0)]);
  if (gist !== inView) {
    const focused = document.activeElement?.dataset.key;
    inView = gist;
    byId("list-rows").replaceChildren(...shown.map((event, i) => rowOf(event, first + i)));
    [...byId("list-rows").children].find((made) => made.dataset.key === focused)?.focus({ preventScroll: true });
  }
  for (const made of byId("list-rows").children) made.classList.toggle("pointed", made.dataset.key === pointed);
}

function drawHead() {
  const head = byId("list-head");
  Object.entries(COLUMNS).forEach(([key, { name }], i) => {
    const button = head.children[i] ?? head.appendChild(element("button", { role: "columnheader", value: key, onclick: () => sortBy(key) }));
    button.textContent = name(view) + (order.by === key ? (order.sign < 0 ? " ▾" : " ▴") : "");
    button.ariaSort = order.by === key ? (order.sign < 0 ? "descending" : "ascending") : "none";
  });
}

function sortBy(key) {
  order = { by: key, sign: order.by === key ? -order.sign : -1 };
  list.scrollTop = 0;
  showList(view);
}

export function showList(latest) {
  view = latest;
  rows = sorted();
  const { events, rejected } = view.site;
  const all = view.kind === "rejected" ? `${rejected.length} rejected` : events.length.toLocaleString("en");
  byId("shown").textContent = `(${view.events.length.toLocaleString("en")} of ${all})`;
  Object.assign(byId("rejected"), { textContent: `${rejected.length} rejected`, hidden: !rejected.length || view.kind === "rejected" });
  byId("list-rows").style.height = `${rows.length * ROW_PIXELS}px`;
  drawHead();
  drawRows();
}

// Mark an event's row. One that is pointed at in a plot is also brought into view.
export function pointList(key, scroll) {
  pointed = key;
  const top = scroll ? ROW_PIXELS * rows.findIndex((event) => event.key === key) : -1;
  if (top >= 0 && (top < list.scrollTop || top > list.scrollTop + list.clientHeight - ROW_PIXELS)) list.scrollTop = top - list.clientHeight / 2;
  drawRows();
}

export function watchList(handlers) {
  hooks = handlers;
  byId("rejected").onclick = () => chooseKind("rejected");
  list.onscroll = drawRows;
  new ResizeObserver(drawRows).observe(list);
}
