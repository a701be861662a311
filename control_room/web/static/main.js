// Polls the control room, and keeps the page in step with it.

import { isMuted, showAlarms } from "./alarms.js";
import { byId, element, fill, get, LOST, Unreachable } from "./common.js";
import { followFacts, openFacts } from "./facts.js";
import { applyFilters, clearFilters, isPlaying, watchFilters } from "./filters.js";
import { pointList, showList, watchList } from "./list.js";
import { showOperator } from "./operator.js";
import { showBoxes, showLight, showNotices, showNotLive, showQueue, showStages, watchForms } from "./panels.js";
import { blank, onEvents } from "./plots/common.js";
import { drawGrowth } from "./plots/growth.js";
import { drawHealth } from "./plots/health.js";
import { drawHistory, ringHistory } from "./plots/history.js";
import { shareTouches } from "./plots/touch.js";
import { drawSpace, drawViews, ringViews } from "./plots/views.js";
import { eventKey, Site } from "./site.js";
import { choices, clock, number, zoneName } from "./units.js";

const [FLEET_EVERY_MS, HEALTH_EVERY_MS, LONGEST_REST_MS] = [1000, 5000, 8000];
const WHAT_IS_LOST = "This page has lost the control room. It shows the events that it had; pump curves, Growth, Health, waveforms and files need it back.";
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
const outlines = () => fleet.outlines.filter((outline) => outline.site === site.name);
const TABS = { views: drawViews, space: drawSpace, growth: drawGrowth, health: (view) => drawHealth(view, outlines()) };
let fleet = { live: true, sites: [], outlines: [], changes: {}, faults: [] };
let [site, tab, pointed, linked] = [null, "views", null, null];
let [mustFetch, mustDraw, restUntil, drawnAt] = [false, false, 0, 0];
let lost = false; // whether the control room has stopped answering
const failures = new Map(); // why parts of the page are not up to date, by their names

const redraw = () => { mustDraw = true; };
const refetch = () => { mustFetch = true; };
const find = (key) => site?.all.get(key) ?? site?.motions?.find((motion) => motion.key === key);

function point(key, scroll = true) {
  pointed = key;
  pointList(key, scroll);
  ringViews(find(key));
  ringHistory(find(key));
}

function open(key) {
  if (!find(key)) return;
  point(key);
  openFacts(site.name, find(key), fleet.live);
}

// One part that fails must not hold up the others, nor go on looking right. Gives the error, if there is one.
async function attempt(name, task) {
  try {
    await task();
    failures.delete(name);
  } catch (error) {
    failures.set(name, error.message);
    if (!(error instanceof Unreachable)) console.error(error);
    return error;
  }
}

function notify() {
  const faults = lost ? [WHAT_IS_LOST] : [...fleet.faults, ...[...failures].map(([name, why]) => `Could not update ${name}: ${why}.`)];
  showNotices({ muted: fleet.live && isMuted(), live: fleet.live, faults, site, onOpen: open });
}

function offerSites() {
  const chosen = byId("site").value;
  fill("site", fleet.sites, () => fleet.sites.map((name) => element("option", { value: name, selected: name === chosen }, name)));
}

// The light has a loop to itself, so that a slow answer about the plots can never leave it standing.
async function watchFleet() {
  try {
    fleet = await get("page/fleet");
  } catch {
    lost = true;
    notify();
    if (!fleet.live) return;
    showLight([], LOST);
    showBoxes([], []);
    return showAlarms(null);
  }
  if (lost) refetch();
  lost = false;
  if (fleet.live) showLight(fleet.boxes, "no box has reported");
  else showNotLive();
  showAlarms(fleet);
  showOperator(fleet);
  showBoxes(fleet.boxes, fleet.outlines);
  notify();
  offerSites();
  byId("reviewing").hidden = !fleet.live;
  if (fleet.user) Object.assign(byId("analyst"), { value: fleet.user, disabled: true });
}

function showTotals(view) {
  const { events, study } = site;
  byId("count").textContent = events.length.toLocaleString("en");
  byId("largest-name").textContent = `largest ${study.magnitude_type}`;
  byId("largest").textContent = number(study.whole.largest, 1);
  byId("latest-name").textContent = `last event, ${zoneName()}`;
  byId("latest").textContent = events.length ? clock()(events.at(-1).ms).slice(11, 19) : "–";
  const query = new URLSearchParams({ site: site.name });
  for (const name of ["log", "alarms", "lights"]) byId(`${name}-csv`).href = `api/${name}.csv?${query}`;
  byId("csv").href = `page/events.csv?${view.query}`;
  byId("report").href = `page/report?${query}&${new URLSearchParams({ ...choices(), ...(view.stage === null ? {} : { only: view.stage }) })}`;
  if (outlines().some((outline) => outline.anchored)) Object.assign(byId("quakeml"), { href: `page/events.xml?${view.query}`, title: "" });
  else Object.assign(byId("quakeml"), { title: "QuakeML needs an [anchor] in the site file" }).removeAttribute("href");
}

async function fetchSite() {
  const change = fleet.changes[site.name];
  await site.refresh();
  showQueue(await get("page/queue", { site: site.name, analyst: byId("analyst").value.trim() }), open);
  site.change = change;
  followFacts(find);
}

async function drawPlots(name, ids, view, task) {
  const error = await attempt(name, task);
  if (error) await blank(ids, view, error.message);
}

async function draw() {
  const view = applyFilters(site);
  showStages(site, refetch);
  showList(view);
  const ids = [...byId(tab).querySelectorAll("section.plot")].map((section) => section.id);
  await Promise.allSettled([drawPlots("the plots", ids, view, () => TABS[tab](view)), drawPlots("the time axis", ["history"], view, () => drawHistory(view, redraw))]);
  showTotals(view);
  point(pointed, false);
  drawnAt = performance.now();
}

function followLink() {
  const name = new URLSearchParams(location.hash.slice(1));
  linked = name.has("event_id") ? { site: name.get("site"), key: eventKey(name.get("box"), name.get("event_id")) } : null;
}

// What the user asks for is drawn at once. News of a large catalogue waits, so that the page is idle most of the time.
async function watchSite() {
  if (linked && fleet.sites.includes(linked.site)) byId("site").value = linked.site;
  if (!byId("site").value) return;
  if (site && site.name !== byId("site").value) clearFilters();
  // A control room that has started again may number its events anew.
  if (site?.name !== byId("site").value || site.run !== fleet.run) site = new Site(byId("site").value, fleet.run);
  const began = performance.now();
  if (!lost && (mustFetch || !site.study || (site.change !== fleet.changes[site.name] && began > restUntil))) {
    mustFetch = false;
    if (await attempt("the events", fetchSite)) await pause(FLEET_EVERY_MS).then(refetch);
    mustDraw = true;
  }
  if (!site.study) return;
  if (mustDraw || isPlaying() || (tab === "health" && fleet.live && began - drawnAt > HEALTH_EVERY_MS)) {
    mustDraw = false;
    await draw();
    restUntil = performance.now() + Math.min(3 * (performance.now() - began), LONGEST_REST_MS);
  }
  if (linked?.site === site.name && find(linked.key)) {
    open(linked.key);
    linked = null;
  }
}

async function repeat(task, everyMs) {
  for (;;) {
    try {
      await task();
    } catch (error) {
      console.error(error);
      await pause(FLEET_EVERY_MS);
    }
    await pause(everyMs);
  }
}

for (const button of byId("tabs").children) {
  button.onclick = () => {
    tab = button.value;
    for (const other of byId("tabs").children) {
      other.ariaSelected = String(other === button);
      byId(other.value).hidden = other !== button;
    }
    redraw();
  };
}
for (const id of ["units", "zone"]) byId(id).onchange = () => { redraw(); refetch(); };
byId("analyst").onchange = refetch;
addEventListener("hashchange", followLink);
onEvents({ onOpen: open, onPoint: point });
watchList({ onOpen: open, onPoint: point });
shareTouches(document.querySelector("main"));
watchFilters(redraw);
watchForms(() => byId("site").value, refetch);
followLink();
repeat(watchFleet, FLEET_EVERY_MS);
repeat(watchSite, 60);
