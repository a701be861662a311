// Polls the control room, and keeps the page in step with it.

import { isMuted, showAlarms } from "./alarms.js";
import { byId, element, get } from "./common.js";
import { openFacts } from "./facts.js";
import { applyFilters, clearFilters, isPlaying, watchFilters } from "./filters.js";
import { pointList, showList, watchList } from "./list.js";
import { showBoxes, showLight, showNotices, showNotLive, showQueue, showStages, watchForms } from "./panels.js";
import { onEvents } from "./plots/common.js";
import { drawGrowth } from "./plots/growth.js";
import { drawHealth } from "./plots/health.js";
import { drawHistory, ringHistory } from "./plots/history.js";
import { drawSpace, drawViews, ringViews } from "./plots/views.js";
import { eventKey, Site } from "./site.js";
import { choices, clock, number, zoneName } from "./units.js";

const [FLEET_EVERY_MS, HEALTH_EVERY_MS, LONGEST_REST_MS] = [1000, 5000, 8000];
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
const outlines = () => fleet.outlines.filter((outline) => outline.site === site.name);
const TABS = { views: drawViews, space: drawSpace, growth: drawGrowth, health: (view) => drawHealth(view, outlines()) };
let fleet = { live: true, sites: [], outlines: [], changes: {}, faults: [] };
let [site, tab, pointed, linked] = [null, "views", null, null];
let [mustFetch, mustDraw, restUntil, drawnAt] = [false, false, 0, 0];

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
  openFacts(site.name, find(key), fleet.live, refetch);
}

// The light has a loop to itself, so that a slow answer about the plots can never leave it standing.
async function watchFleet() {
  try {
    fleet = await get("page/fleet");
  } catch {
    if (!fleet.live) return;
    showLight([], "this page has lost the control room");
    showBoxes([], []);
    showAlarms(null);
    // A control room that starts again counts its changes anew.
    return refetch();
  }
  if (fleet.live) showLight(fleet.boxes, "no box has been heard");
  else showNotLive();
  showAlarms(fleet);
  showBoxes(fleet.boxes, fleet.outlines);
  showNotices({ muted: fleet.live && isMuted(), faults: fleet.faults, site, onOpen: open });
  const known = [...byId("site").options].map((option) => option.value);
  byId("site").append(...fleet.sites.filter((name) => !known.includes(name)).map((name) => element("option", { value: name }, name)));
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
  for (const [id, path] of Object.entries({ csv: "events.csv", "alarms-csv": "alarms.csv", "lights-csv": "lights.csv" })) byId(id).href = `api/${path}?${query}`;
  byId("report").href = `page/report?${query}&${new URLSearchParams({ ...choices(), ...(view.stage === null ? {} : { only: view.stage }) })}`;
  if (outlines().some((outline) => outline.anchored)) Object.assign(byId("quakeml"), { href: `api/events.xml?${query}`, title: "" });
  else Object.assign(byId("quakeml"), { title: "QuakeML needs an [anchor] in the site file" }).removeAttribute("href");
}

async function fetchSite() {
  const change = fleet.changes[site.name];
  await site.refresh();
  site.change = change;
  showQueue(await get("page/queue", { site: site.name, analyst: byId("analyst").value.trim() }), (event) => open(eventKey(event.box, event.event_id)));
}

async function draw() {
  const view = applyFilters(site);
  showStages(site, refetch);
  showList(view);
  await Promise.all([TABS[tab](view), drawHistory(view, redraw)]);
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
  if (site?.name !== byId("site").value) {
    if (site) clearFilters();
    [site, mustFetch] = [new Site(byId("site").value), true];
  }
  const began = performance.now();
  if (mustFetch || !site.study || (site.change !== fleet.changes[site.name] && began > restUntil)) {
    mustFetch = false;
    await fetchSite();
    mustDraw = true;
  }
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
for (const id of ["units", "zone"]) byId(id).onchange = refetch;
byId("analyst").onchange = refetch;
addEventListener("hashchange", followLink);
onEvents({ onOpen: open, onPoint: point });
watchList({ onOpen: open, onPoint: point });
watchFilters(redraw);
watchForms(() => byId("site").value, refetch);
followLink();
repeat(watchFleet, FLEET_EVERY_MS);
repeat(watchSite, 60);
