// Polls the control room, and keeps the page in step with it.

import { byId, element, get, post } from "./common.js";
import { showBoxes, showLight, showQueue, showStages } from "./panels.js";
import { draw } from "./plots.js";
import { openReview } from "./review.js";

const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
let fleet = { sites: [], boxes: [], outlines: [] };
let site, events, seen, drawn, work, stale;

const review = (event) => openReview(site, event, () => { stale = true; });
const markStage = (name, start) => post("page/stage", { site, name, start }).then(() => { stale = true; }, (error) => alert(error.message));

// The light has a loop to itself, so that a slow plot can never leave it standing.
async function watchFleet() {
  try {
    fleet = await get("page/fleet");
    showLight(fleet.boxes, "no box has been heard");
    showBoxes(fleet.boxes, fleet.outlines);
    const known = [...byId("site").options].map((option) => option.value);
    byId("site").append(...fleet.sites.filter((name) => !known.includes(name)).map((name) => element("option", { value: name }, name)));
    if (fleet.user) Object.assign(byId("analyst"), { value: fleet.user, disabled: true });
  } catch {
    showLight([], "this page has lost the control room");
    showBoxes([], []);
  }
}

async function takeNewEvents() {
  const columns = await get("page/points", { site, after: seen });
  columns.number.forEach((number, i) => {
    const event = Object.fromEntries(Object.keys(columns).map((key) => [key, columns[key][i]]));
    const key = JSON.stringify([event.box, event.event_id]);
    events.set(key, Object.assign(event, { key, ms: Date.parse(event.time), placed: !event.flags.some((f) => f === "edge" || f === "unconstrained") }));
    seen = Math.max(seen, number);
  });
  return columns.number.length > 0;
}

async function watchSite() {
  if (!byId("site").value) return;
  if (site !== byId("site").value) [site, events, seen, stale] = [byId("site").value, new Map(), 0, true];
  if ((await takeNewEvents()) || stale) {
    stale = false;
    work = await get("page/work", { site, analyst: byId("analyst").value.trim() });
    showStages(work.stages, (name) => markStage(name, null));
    showQueue(work, review);
  }
  const outlines = fleet.outlines.filter((outline) => outline.site === site);
  const thresholds = fleet.boxes.find((box) => box.site === site)?.alert.thresholds ?? {};
  const picture = JSON.stringify([site, seen, work.stages.map((stage) => stage.start), byId("colour").value, outlines, thresholds]);
  if (picture === drawn) return;
  const real = [...events.values()].filter((event) => !event.flags.includes("rejected")).sort((a, b) => a.ms - b.ms);
  const largest = real.reduce((most, event) => Math.max(most, event.mw ?? most), -Infinity);
  await draw({ site, events: real, outlines, stages: work.stages, byTime: byId("colour").value === "time", thresholds, onClick: (key) => review(events.get(key)) });
  drawn = picture;
  byId("count").textContent = real.length.toLocaleString("en");
  byId("largest").textContent = Number.isFinite(largest) ? largest.toFixed(1) : "–";
  byId("latest").textContent = real.at(-1)?.time.slice(11, 19) ?? "–";
  const query = new URLSearchParams({ site });
  byId("csv").href = `api/events.csv?${query}`;
  if (outlines.some((outline) => outline.anchor)) Object.assign(byId("quakeml"), { href: `api/events.xml?${query}`, title: "" });
  else Object.assign(byId("quakeml"), { title: "QuakeML needs an [anchor] in the site file" }).removeAttribute("href");
}

// A large catalogue is redrawn less often, so that the page is idle most of the time.
async function repeat(task) {
  for (;;) {
    const began = performance.now();
    await task().catch((error) => console.warn(error));
    await pause(task === watchSite ? Math.min(Math.max(700, 3 * (performance.now() - began)), 8000) : 1000);
  }
}

byId("new-stage").onsubmit = (submission) => {
  submission.preventDefault();
  const { stage, start } = submission.target.elements;
  markStage(stage.value, new Date(start.value ? `${start.value}Z` : Date.now()).toISOString()).then(() => submission.target.reset());
};
byId("analyst").onchange = () => { stale = true; };

await watchFleet();
repeat(watchFleet);
repeat(watchSite);
