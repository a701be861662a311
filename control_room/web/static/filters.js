// Which events are shown: by stage, time, magnitude, confidence and kind.

import { byId, element, fill } from "./common.js";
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
const placeOf = (ms) => (END * (ms - span[0])) / (span[1] - span[0] || 1);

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

export function choose(choices) {
  for (const [name, value] of Object.entries(choices)) form.elements[name].value = value;
  stage.dispatchEvent(new Event("input", { bubbles: true }));
}

export const clearFilters = () => form.reset();
export const isPlaying = () => playing !== null;

function offerStages(site) {
  const chosen = stage.value;
  const names = site.stages.map((part) => part.name);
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
  if (fixedFromMs !== null) from.value = placeOf(fixedFromMs);
  if (fixedToMs !== null) to.value = placeOf(fixedToMs);
  const texts = [fixedFromMs ?? span[0], fixedToMs ?? span[1]].map((ms) => (ms ? clock()(ms).slice(0, 19) : ""));
  [byId("from-time").value, byId("to-time").value] = texts;
}

// `framed` are the events at all times, so that the views hold still while the slider moves.
export function applyFilters(site) {
  offerStages(site);
  const index = site.stages.findIndex((part) => part.name === stage.value);
  const part = site.stages[index] ?? site.study.whole;
  const inPart = (motion) => index < 0 || (motion.time >= part.start && !(part.end <= motion.time));
  const motions = site.motions.filter(inPart);
  const ends = [...(part.span_ms ?? []), ...motions.map((motion) => motion.ms)];
  span = ends.length ? [Math.floor(Math.min(...ends)), Math.ceil(Math.max(...ends))] : [0, 0];
  moveSliders();
  const [low, high, sure, wanted] = [given(least), given(most), given(confidence), kind.value];
  const framed = site.events.filter((event) => (index < 0 || event.stage === index)
    && (low === null || (event.size != null && event.size >= low))
    && (high === null || (event.size != null && event.size <= high))
    && (sure === null || (event.confidence ?? 1) >= sure)
    && (!wanted || event[wanted]));
  const inTime = ({ ms }) => ms >= (fixedFromMs ?? -Infinity) && ms <= (fixedToMs ?? Infinity);
  return {
    site, part, span, framed, events: framed.filter(inTime), motions: motions.filter(inTime),
    stage: index < 0 ? null : part.name, window: [fixedFromMs, fixedToMs], byTime: colour.value === "time", outsideOnly: wanted === "outside",
  };
}
