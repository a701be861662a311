// The traffic light, the notices, and the lists at the side.

import { byId, element, fill, post, row, SHAPES, stageColour } from "./common.js";
import { choose } from "./filters.js";
import { choices, clock, fromClock, lengthText, number, timeText, zoneName } from "./units.js";

const RANK = ["green", "unknown", "amber", "red"];
const FAULTS = { dead: "red", clipped: "amber", noisy: "amber" };

function light(kind, word, text) {
  fill("light", [word, text], () => [element("strong", {}, word), element("span", {}, text)]);
  byId("light").className = kind;
}

// The worst light of all boxes, whichever site is being looked at.
export function showLight(boxes, otherwise) {
  const worst = boxes.toSorted((a, b) => RANK.indexOf(b.alert.light) - RANK.indexOf(a.alert.light))[0];
  const { light: kind, reason, until } = worst?.alert ?? { light: "unknown", reason: otherwise };
  const held = until ? `; held until ${timeText(until).slice(11)} ${zoneName()}` : "";
  light(kind, `${SHAPES[kind]} ${kind.toUpperCase()}`, `${worst ? `${worst.site} / ${worst.box}: ` : ""}${reason}${held}`);
}

export const showNotLive = () => light("finished", "NOT LIVE", "a finished catalogue; no box is being watched");

export function showNotices({ muted, faults, site, onOpen }) {
  const [outside, motions] = [site?.study?.whole.outside ?? 0, site?.motions ?? []];
  const texts = [...faults, ...(site?.study?.doubts ?? [])];
  fill("notices", [muted, texts, outside, motions.map(({ key }) => key)], () => [
    muted && element("button", { id: "unmute" }, "Alarms cannot sound until this page is touched"),
    outside && element("button", { id: "outside", onclick: () => choose({ stage: "", kind: "outside" }) }, `◇ ${outside} outside the volume`),
    motions.length && element("button", { id: "motions", onclick: () => onOpen(motions.at(-1).key) }, `▲ ${motions.length} strong motion${motions.length > 1 ? "s" : ""} with no event`),
    ...texts.map((text) => element("span", {}, text)),
  ].filter(Boolean));
}

function channels(status, outline) {
  const fault = (name) => (status.state === "offline" || status.coverage === 0 ? "offline" : Object.keys(FAULTS).find((kind) => status.channels?.[kind]?.includes(name)));
  const channel = (name) => element("i", { className: FAULTS[fault(name)] ?? fault(name) ?? "green", title: `${name} ${fault(name) ?? "ok"}` });
  return element("div", { className: "channels" }, ...(outline?.receivers ?? []).map((station) => element("span", {}, ...[..."12Z"].map((c) => channel(`${station}.${c}`)))));
}

function boxCard({ site, box, status }, outline) {
  const forget = () => confirm(`Has ${box} been taken away? It will come back to this page if it speaks again.`) && post("page/forget", { site, box }).catch((error) => alert(error.message));
  const facts = `coverage ${Math.round(100 * status.coverage)}% · lag ${status.lag_s} s · ${status.backend} · model ${status.model_version}`;
  return element("div", { className: "box" },
    element("span", { className: `badge ${status.state}` }, status.state), element("b", {}, `${site} / ${box}`),
    status.state === "offline" ? element("button", { onclick: forget }, "Forget") : element("b", { className: "detects" }, `detects Mw ${number(status.detectable_mw, 1)}`),
    element("p", {}, status.coverage == null ? "" : facts), channels(status, outline),
    ...status.problems.map((problem) => element("p", { className: "problem" }, problem)));
}

export function showBoxes(boxes, outlines) {
  const gist = boxes.map(({ site, box, status }) => ({ site, box, ...status, time: 0, clock: 0, noise_m_s: 0, noise_counts: 0 }));
  fill("boxes", [gist, outlines], () => boxes.map((its) => boxCard(its, outlines.find(({ site, box }) => site === its.site && box === its.box))));
}

export function showStages(site, onChange) {
  const { parts, pump_sources } = site.study;
  const remove = (path, name, title) => element("button", { title, ariaLabel: title, onclick: () => post(path, { site: site.name, name, start: null }).then(onChange, (error) => alert(error.message)) }, "×");
  fill("stages", [site.name, parts, choices()], () => parts.map(({ name, start, events, largest, shape, law, mark }, i) => {
    const swatch = element("span", {}, "● ");
    swatch.style.color = stageColour(start ? i : -1);
    return row(
      element("button", { onclick: () => choose({ stage: start ? name : "" }) }, swatch, name), events.toLocaleString("en"), number(largest, 1),
      shape ? `${Math.round(shape.azimuth_deg) % 180}°` : "–", lengthText(shape?.length_m), lengthText(shape?.height_m),
      law ? `${number(law.b_value, 2)} ± ${number(law.b_error, 2)}` : "–", mark === null ? "" : remove("page/stage", mark, "Remove this stage's mark"));
  }));
  fill("pump-sources", [site.name, pump_sources], () => pump_sources.map((name) => element("p", {}, name, " ", remove("page/remove-pumps", name, "Remove these curves"))));
}

export function showQueue({ queue, waiting }, onOpen) {
  byId("waiting").textContent = `(${waiting})`;
  fill("queue", [queue, choices()], () => queue.map((event) => element("button", { onclick: () => onOpen(event) },
    `${clock()(Date.parse(event.time)).slice(11)}  Mw ${number(event.mw, 1)}  ${event.flags.join(", ")}`)));
}

const base64Of = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.split(",")[1] ?? ""), onerror: () => reject(reader.error) });
  reader.readAsDataURL(file);
});

export function watchForms(siteName, onChange) {
  byId("new-stage").onsubmit = (submission) => {
    submission.preventDefault();
    const { stage, start } = submission.target.elements;
    const mark = { site: siteName(), name: stage.value, start: new Date(start.value ? fromClock(start.value) : Date.now()).toISOString() };
    post("page/stage", mark).then(() => { submission.target.reset(); onChange(); }, (error) => alert(error.message));
  };
  byId("upload").onsubmit = async (submission) => {
    submission.preventDefault();
    const { kind, files, offset, dates } = submission.target.elements;
    const notes = [];
    for (const file of [...files.files]) {
      byId("upload-note").textContent = `Loading ${file.name}…`;
      const body = { site: siteName(), name: file.name, kind: kind.value, utc_offset_h: Number(offset.value), dates: dates.value || null };
      notes.push(...await base64Of(file).then((content) => post("page/upload", { ...body, content })).catch((error) => [`Not loaded: ${error.message}`]));
    }
    byId("upload-note").textContent = notes.join("\n");
    onChange();
  };
}
