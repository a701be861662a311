// Which events are shown: by stage, time, magnitude, confidence and kind.

import { byId, element, fill, TIME_COLOURS } from "./common.js";
import { clock } from "./units.js";

const form = byId("filters");
const { stage, least, most, confidence, kind, colour, from, to } = form.elements;
const END = Number(to.max);
const PLAY_MS = 15000;
let playing = null; // when it began, and from which place on the slider
let fixedFromMs = null; // a time that has been chosen stays put while a live catalogue grows
let fixedToMs = null;
let span = [0, 0];
let slid = false; // by hand; it is read at the next drawing, since another filter may change the span first

const given = (input) => (input.value === "" ? null : Number(input.value));
const timeAt = (place) => span[0] + ((span[1] - span[0]) * place) / END;
const positionOf = (ms) => (END * (ms - span[0])) / (span[1] - span[0] || 1);

function takeSliders() {
  fixedFromMs = Number(from.value) > 0 ? timeAt(from.value) : null;
  fixedToMs = Number(to.value) < END ? timeAt(to.value) : null;
}

function play(on) {
  playing = on ? { began: performance.now(), place: Number(to.value < END ? to.value : from.value) } : null;
  byId("play").textContent = on ? "Pause" : "Play";
}

function wholeTime() {
  [from.value, to.value] = [0, END];
  takeSliders();
  play(false);
}

export function watchFilters(onChange) {
  form.onsubmit = (submission) => submission.preventDefault();
  form.oninput = ({ target }) => {
    if (target === stage) wholeTime();
    if (target === from || target === to) {
      if (Number(from.value) > Number(to.value)) (target === from ? to : from).value = target.value;
      play(false);
      slid = true;
    }
    onChange();
  };
  form.onreset = () => {
    wholeTime();
    setTimeout(onChange);
  };
  byId("play").onclick = () => {
    play(!playing);
    onChange();
  };
}

// A counter shows all that it counts, so it sets the other filters aside.
export const chooseKind = (name) => choose({ stage: "", least: "", most: "", confidence: "", kind: name });

export function choose(choices) {
  for (const [name, value] of Object.entries(choices)) form.elements[name].value = value;
  stage.dispatchEvent(new Event("input", { bubbles: true }));
}

export const clearFilters = () => form.reset();
export const isPlaying = () => playing !== null;

function offerStages(site) {
  const chosen = stage.value;
  const names = site.parts.map((part) => part.name);
  fill("stage-filter", names, () => [element("option", { value: "" }, "all"), ...names.map((name) => element("option", { value: name }, name))]);
  stage.value = names.includes(chosen) ? chosen : "";
}

function moveSliders() {
  if (slid) takeSliders();
  slid = false;
  if (playing) {
    to.value = playing.place + (END * (performance.now() - playing.began)) / PLAY_MS;
    takeSliders();
    if (fixedToMs === null) play(false);
  }
  if (fixedFromMs !== null) from.value = positionOf(fixedFromMs);
  if (fixedToMs !== null) to.value = positionOf(fixedToMs);
  const texts = [fixedFromMs ?? span[0], fixedToMs ?? span[1]].map((ms) => (ms ? clock()(ms).slice(0, 19) : ""));
  [byId("from-time").value, byId("to-time").value] = texts;
}

function showColourKey() {
  byId("colour-key").hidden = colour.value !== "time" || !span[1];
  const [first, ramp, last] = byId("colour-key").children;
  [first.value, last.value] = span.map((ms) => clock()(ms).slice(5, 19));
  ramp.style.background = `linear-gradient(to right, ${TIME_COLOURS})`;
}

// `framed` are the events at all times, so that the views hold still while the slider moves.
// `query` states the same filters to the server, which applies them to the files that are saved.
export function applyFilters(site) {
  offerStages(site);
  const chosen = site.parts.find((part) => part.name === stage.value);
  const index = site.stages.indexOf(chosen);
  const inPart = (event) => !chosen || event.stage === index;
  const [low, high, sure, wanted] = [given(least), given(most), given(confidence), kind.value];
  const part = chosen ?? site.study.whole;
  const rejected = wanted === "rejected" ? site.rejected.filter(inPart) : null;
  const motions = rejected ? [] : site.motions.filter(inPart);
  const ends = [...(part.span_ms ?? []), ...(rejected ?? motions).map((event) => event.ms)];
  span = ends.length ? [Math.floor(Math.min(...ends)), Math.ceil(Math.max(...ends))] : [0, 0];
  moveSliders();
  showColourKey();
  const framed = (rejected ?? site.events).filter((event) => inPart(event)
    && (low === null || (event.size != null && event.size >= low))
    && (high === null || (event.size != null && event.size <= high))
    && (sure === null || (event.confidence ?? 1) >= sure)
    && (!wanted || event[wanted]));
  const inTime = ({ ms }) => ms >= (fixedFromMs ?? -Infinity) && ms <= (fixedToMs ?? Infinity);
  const filters = { site: site.name, stage: chosen?.name, least: low, most: high, confidence: sure, kind: wanted || null, from_ms: fixedFromMs, to_ms: fixedToMs };
  return {
    site, part, span, framed, events: framed.filter(inTime), motions: motions.filter(inTime), kind: wanted,
    stage: chosen?.name ?? null, window: [fixedFromMs, fixedToMs], byTime: colour.value === "time",
    query: new URLSearchParams(Object.entries(filters).filter(([, value]) => value != null)),
  };
}
