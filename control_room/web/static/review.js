// One event's waveforms, with picks to move.

import { byId, get, shape, toIso, toMicros, TRACE_COLOURS } from "./common.js";
import { showStacks } from "./stacks.js";

const COLOURS = { P: "#ff6b6b", S: "#58a6ff" };
const [LEFT, BOTTOM, STEP] = [70, 22, 0.25]; // pixels, pixels, samples
const VERTICAL = 2; // among the components; a horizontal that a receiver lacks is not drawn
const svg = byId("gather");
let event, view, picks, chosen, range, dragging, unedited;

export const note = (text) => { byId("review-note").textContent = text; };
const isPartial = () => view.stations.length < view.receivers;
const rowHeight = () => (svg.clientHeight - BOTTOM) / view.stations.length;
const toX = (sample) => LEFT + ((sample - range[0]) / (range[1] - range[0])) * (svg.clientWidth - LEFT);
const toSample = (pointer) => range[0] + ((pointer.clientX - svg.getBoundingClientRect().left - LEFT) / (svg.clientWidth - LEFT)) * (range[1] - range[0]);
const inView = (sample) => Math.min(Math.max(sample, 0), view.traces[0][0].length - 1);
const chosenPick = () => picks.find((p) => p.row === chosen.row && p.phase === chosen.phase);
const points = (values, first, y) => values.flatMap((v, i) => (toX(first + i) < LEFT ? [] : `${toX(first + i).toFixed(1)},${y(v, i).toFixed(1)}`));

function drawWaves() {
  const [height, waves] = [rowHeight(), shape("g", {})];
  view.stations.forEach((station, row) => {
    const floor = (row + 0.95) * height;
    const level = (hundredths) => floor - 0.009 * height * Math.min(Math.max(hundredths, 0), 100);
    ["P", "S"].forEach((phase, p) => view.mean.forEach((member, m) => {
      const [mean, deviation, first] = [member[p][row], view.deviation[m][p][row], view.starts[p][row]];
      const [upper, lower] = [1, -1].map((sign) => points(mean, first, (v, i) => level(v + sign * deviation[i])));
      waves.append(shape("polygon", { points: [...upper, ...lower.reverse()].join(" "), fill: COLOURS[phase], opacity: 0.2, class: "band" }));
      waves.append(shape("polyline", { points: points(mean, first, level).join(" "), fill: "none", stroke: COLOURS[phase], opacity: 0.3 }));
    }));
    view.computed?.forEach((samples, p) => toX(samples[row]) < LEFT || waves.append(shape("line", {
      x1: toX(samples[row]), x2: toX(samples[row]), y1: row * height, y2: (row + 1) * height, stroke: COLOURS["PS"[p]], "stroke-dasharray": "3 3", class: "computed",
    })));
    view.traces[row].forEach((trace, c) => (c === VERTICAL || trace.some(Boolean)) && waves.append(
      shape("polyline", { points: points(trace, 0, (v) => (row + 0.5 - 0.0055 * v) * height).join(" "), fill: "none", stroke: TRACE_COLOURS[c] })));
    waves.append(shape("text", { x: 4, y: (row + 0.5) * height + 4 }, station));
  });
  const tick = [5, 10, 20, 50, 100, 200, 500].find((ms) => (ms * view.rate_hz) / 1000 > (range[1] - range[0]) / 14) ?? 1000;
  for (let ms = 0; (ms * view.rate_hz) / 1000 < range[1]; ms += tick) {
    const x = toX((ms * view.rate_hz) / 1000);
    if (x >= LEFT) waves.append(shape("text", { x, y: svg.clientHeight - 4, "text-anchor": "middle" }, `${ms} ms`));
  }
  svg.replaceChildren(waves, shape("g", {}));
  drawPicks();
}

function drawPicks() {
  const height = rowHeight();
  const marks = picks.filter((pick) => toX(pick.sample) >= LEFT).map((pick) => {
    const [x, y, width] = [toX(pick.sample), pick.row * height, pick === chosenPick() ? 4 : 2];
    const mark = shape("g", { class: "pick", "data-pick": `${view.stations[pick.row]} ${pick.phase}` });
    mark.append(shape("rect", { x: x - 7, y, width: 14, height, fill: "transparent" }), shape("rect", { x: x - width / 2, y: y + 1, width, height: height - 2, fill: COLOURS[pick.phase] }));
    mark.onpointerdown = () => { chosen = { row: pick.row, phase: pick.phase }; dragging = true; drawPicks(); };
    return mark;
  });
  svg.lastChild.replaceChildren(shape("rect", { x: 0, y: chosen.row * height, width: "100%", height, fill: "#fff", opacity: 0.05, "pointer-events": "none" }), ...marks);
}

function movePick(sample) {
  if (!chosenPick()) picks.push({ ...chosen });
  // A person's pick is taken to be good to one sample.
  Object.assign(chosenPick(), { sample: inView(sample), sigma_s: 1 / view.rate_hz });
  drawPicks();
}

// Where a phase is computed to lie, or else lies on the nearest receiver that has it.
function guess(row, phase) {
  if (view.computed) return view.computed["PS".indexOf(phase)][row];
  const near = picks.filter((p) => p.phase === phase).sort((a, b) => Math.abs(a.row - row) - Math.abs(b.row - row))[0];
  return near?.sample ?? (picks[0]?.sample ?? 0) + (phase === "P" ? -60 : 60);
}

function zoom(about, factor) {
  range = range.map((edge) => inView(about + (edge - about) * (range[1] - range[0] < 20 ? Math.max(factor, 1) : factor)));
  drawWaves();
}

svg.onpointermove = (pointer) => dragging && movePick(toSample(pointer));
addEventListener("pointerup", () => { dragging = false; });
new ResizeObserver(() => view && svg.clientWidth && drawWaves()).observe(byId("waves"));
svg.onwheel = (wheel) => { wheel.preventDefault(); if (view) zoom(toSample(wheel), wheel.deltaY > 0 ? 1.25 : 0.8); };
svg.ondblclick = (pointer) => {
  const [row, sample] = view ? [Math.floor((pointer.clientY - svg.getBoundingClientRect().top) / rowHeight()), toSample(pointer)] : [];
  if (!view?.stations[row]) return;
  chosen = { row, phase: Math.abs(sample - guess(row, "P")) < Math.abs(sample - guess(row, "S")) ? "P" : "S" };
  movePick(sample);
};

// A key that is held down must not go on to give a decision on the next event.
const push = (id, press) => press.repeat || byId(id).hidden || byId(id).click();

svg.onkeydown = (press) => {
  if (!view || byId("decision").hidden || press.ctrlKey || press.metaKey || press.altKey) return;
  const [here, step] = [chosenPick()?.sample ?? guess(chosen.row, chosen.phase), STEP * (press.shiftKey ? 10 : 1)];
  const action = {
    arrowleft: () => movePick(here - step),
    arrowright: () => movePick(here + step),
    enter: () => movePick(here),
    arrowup: () => { chosen.row = Math.max(chosen.row - 1, 0); },
    arrowdown: () => { chosen.row = Math.min(chosen.row + 1, view.stations.length - 1); },
    p: () => { chosen.phase = "P"; },
    s: () => { chosen.phase = "S"; },
    delete: () => { picks = picks.filter((pick) => pick !== chosenPick()); },
    "+": () => zoom(here, 0.7),
    "-": () => zoom(here, 1.4),
    a: () => push("accept", press),
    r: () => push("reject", press),
  }[press.key.toLowerCase()];
  if (!action) return;
  press.preventDefault();
  action();
  drawPicks();
};

export function closeEditor() {
  [event, view] = [null, null];
  svg.replaceChildren();
  showStacks(null);
}

export const hasEdits = () => Boolean(view) && JSON.stringify(picks) !== unedited;

// As the server takes them, with those of the receivers that are not shown. An event of the stack that has not been
// edited has none, so that it keeps its origin.
export function currentPicks() {
  if (!view || (view.by_stack && !hasEdits())) return [];
  const shown = picks.map(({ row, phase, sample, sigma_s }) => (
    { station: view.stations[row], phase, time: toIso(toMicros(view.start) + (1e6 * sample) / view.rate_hz), sigma_s }));
  const others = isPartial() ? view.picks.filter((pick) => !view.stations.includes(pick.station)) : [];
  return [...shown, ...others].map(({ station, phase, time, sigma_s }) => ({ station, phase, time, sigma_s: sigma_s || 1 / view.rate_hz }));
}

// True once the waveforms are shown. Picks that are moved while a newer version is being fetched are kept.
export async function openEditor(opened) {
  const first = opened !== event;
  event = opened;
  if (first) note("Fetching the waveforms…");
  try {
    const fetched = await get("page/gather", opened);
    if (opened !== event || hasEdits()) return false;
    view = fetched;
    picks = view.picks.filter((p) => view.stations.includes(p.station)).map((p) => (
      { row: view.stations.indexOf(p.station), phase: p.phase, sigma_s: p.sigma_s, sample: ((toMicros(p.time) - toMicros(view.start)) * view.rate_hz) / 1e6 }));
    unedited = JSON.stringify(picks);
    [chosen, range] = [{ row: 0, phase: "P" }, [0, view.traces[0][0].length - 1]];
    note(isPartial() ? `${view.stations.length} of the ${view.receivers.toLocaleString("en")} receivers are shown.` : "");
    showStacks(view.stacks ?? null);
    drawWaves();
    if (first && document.activeElement !== byId("analyst") && !byId("question").open) svg.focus();
    return true;
  } catch (error) {
    if (opened === event) note(error.message);
    return false;
  }
}
