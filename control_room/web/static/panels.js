// The traffic light, the notices, and the lists at the side.

import { channels } from "./channels.js";
import { byId, counted, element, fill, lightWord, post, row, stageColour } from "./common.js";
import { choose, chooseKind } from "./filters.js";
import { ask, tell, tellFailure } from "./messages.js";
import { dismissMotions, motionsToDismiss } from "./operator.js";
import { eventKey } from "./site.js";
import { choices, clock, fromClock, lengthText, number, timeText, zoneName } from "./units.js";

const RANK = ["green", "unknown", "amber", "red"];

function light(kind, word, text) {
  fill("light", [word.textContent, text], () => [word, element("span", {}, text)]);
  byId("light").className = kind;
}

// The worst light of all boxes, whichever site is being looked at.
export function showLight(boxes, otherwise) {
  const rank = ({ alert }) => RANK.indexOf(alert.light) + (alert.may_be_too_low ? 0.5 : 0);
  const worst = boxes.toSorted((a, b) => rank(b) - rank(a))[0];
  const { light: kind, reason, until, may_be_too_low } = worst?.alert ?? { light: "unknown", reason: otherwise };
  const held = until ? `; held until ${timeText(until).slice(11)} ${zoneName()}` : "";
  light(kind, lightWord(kind, may_be_too_low), `${worst ? `${worst.site} / ${worst.box}: ` : ""}${reason}${held}`);
}

export const showNotLive = () => light("finished", element("strong", {}, "NOT LIVE"), "a finished catalogue; no box is being monitored");

export function showNotices({ muted, live, faults, site, onOpen }) {
  const [outside, motions] = [site?.study?.whole.outside ?? 0, site?.motions ?? []];
  const texts = [...faults, ...(site?.study?.warnings ?? [])];
  const dismissible = live && motions.length ? motionsToDismiss(site) : [];
  fill("notices", [muted, texts, outside, site?.name, motions.map(({ key, revision }) => [key, revision]), dismissible.length], () => [
    muted && element("button", { id: "unmute" }, "Alarms cannot sound until this page is touched"),
    outside && element("button", { id: "outside", onclick: () => chooseKind("outside") }, `◇ ${outside} outside the volume`),
    motions.length && element("button", { id: "motions", onclick: () => onOpen(motions.at(-1).key) }, `▲ ${counted(motions.length, "strong motion")} with no event`),
    dismissible.length && element("button", { id: "dismiss-motions", onclick: () => dismissMotions(site.name, dismissible, onOpen) }, `Dismiss ${counted(dismissible.length, "motion")}…`),
    ...texts.map((text) => element("span", {}, text)),
  ].filter(Boolean));
}

function boxCard({ site, box, status }, outline) {
  const forget = async () => {
    if (!await ask([`Has ${box} been taken away? It will come back to this page if it speaks again.`], "Forget")) return;
    post("page/forget", { site, box, name: localStorage.getItem("analyst") ?? "" }).catch(tellFailure);
  };
  const facts = `coverage ${Math.round(100 * status.coverage)}% · lag ${status.lag_s} s · ${status.backend} · model ${status.model_version}`;
  return element("div", { className: "box" },
    element("span", { className: `badge ${status.state}` }, status.state), element("b", {}, `${site} / ${box}`),
    status.state === "offline" ? element("button", { onclick: forget }, "Forget") : element("b", { className: "detects" }, `detects Mw ${number(status.detectable_mw, 1)}`),
    element("p", {}, status.coverage == null ? "" : facts), channels(status, outline),
    ...status.problems.map((problem) => element("p", { className: "problem" }, problem)));
}

export function showBoxes(boxes, outlines) {
  const gist = boxes.map(({ site, box, status }) => ({ site, box, ...status, time: 0, clock: 0 }));
  fill("boxes", [gist, outlines], () => boxes.map((its) => boxCard(its, outlines.find(({ site, box }) => site === its.site && box === its.box))));
}

export function showStages(site, onChange) {
  const { parts, files } = site.study;
  const remove = (path, what, title) => element("button", { title, ariaLabel: title, onclick: () => post(path, { site: site.name, ...what }).then(onChange, tellFailure) }, "×");
  fill("stages", [site.name, parts, choices()], () => parts.map(({ name, start, events, largest, shape, law, mark }, i) => {
    const swatch = element("span", {}, "● ");
    swatch.style.color = stageColour(start ? i : -1);
    return row(
      element("button", { onclick: () => choose({ stage: site.parts.length ? name : "" }) }, swatch, name), events.toLocaleString("en"), number(largest, 1),
      shape ? `${Math.round(shape.azimuth_deg) % 180}°` : "–", lengthText(shape?.length_m), lengthText(shape?.height_m),
      law ? `${number(law.b_value, 2)} ± ${number(law.b_error, 2)}` : "–", mark === null ? "" : remove("page/stage", { name: mark, start: null }, "Remove this stage's mark"));
  }));
  fill("files", [site.name, files], () => files.map((file) => element("p", {}, file.name, " ", remove("page/remove-file", file, `Remove its ${file.kind === "pumps" ? "curves" : "stages"}`))));
}

export function showQueue({ queue, waiting, pending }, onOpen) {
  Object.assign(byId("pending"), { hidden: !pending.length, textContent: `${counted(pending.length, "decision")} not yet answered`, onclick: () => onOpen(eventKey(...pending[0])) });
  byId("waiting").textContent = `(${waiting})`;
  fill("queue", [queue, choices()], () => queue.map((event) => element("button", { onclick: () => onOpen(eventKey(event.box, event.event_id)) },
    `${clock()(Date.parse(event.time)).slice(11)}  Mw ${number(event.mw, 1)}  ${event.flags.join(", ")}`)));
}

const base64Of = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.split(",")[1] ?? ""), onerror: () => reject(reader.error) });
  reader.readAsDataURL(file);
});

// Gives the lines that tell how it went.
async function load(file, settings) {
  try {
    const { notes, warnings } = await post("page/upload", { ...settings, name: file.name, content: await base64Of(file) });
    return [["success", notes.join(" ")], ...warnings.map((warning) => ["warning", warning])];
  } catch (error) {
    return [["failure", `Not loaded: ${error.message.startsWith(file.name) ? "" : `${file.name}: `}${error.message}`]];
  }
}

export function watchForms(siteName, onChange) {
  byId("new-stage").onsubmit = (submission) => {
    submission.preventDefault();
    const { stage, start } = submission.target.elements;
    const mark = { site: siteName(), name: stage.value, start: new Date(start.value ? fromClock(start.value) : Date.now()).toISOString() };
    post("page/stage", mark).then(() => { submission.target.reset(); onChange(); }, tellFailure);
  };
  byId("upload").onsubmit = async (submission) => {
    submission.preventDefault();
    const { kind, files, offset, dates } = submission.target.elements;
    const settings = { site: siteName(), kind: kind.value, utc_offset_h: Number(offset.value), dates: dates.value || null };
    const lines = [];
    for (const file of [...files.files]) {
      tell("upload-note", [["progress", `Loading ${file.name}`]]);
      lines.push(...await load(file, settings));
    }
    tell("upload-note", lines);
    onChange();
  };
}
