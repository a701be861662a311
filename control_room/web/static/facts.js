// All that is known of one event or strong motion, beside its waveforms.

import { byId, element, get, row, toMicros } from "./common.js";
import { closeEditor, openEditor } from "./review.js";
import { clock, length, lengthText, number, zoneName } from "./units.js";

const MEANINGS = {
  review: "it may be false or misplaced",
  edge: "outside the volume, or at its wall",
  unconstrained: "the array cannot fix its position",
  single_phase: "one phase has fewer than three picks",
  neighbour: "drawn towards a stronger event that it resembles",
  clipped: "a sensor hit its rail",
  lower_bound: "it is at least as large as stated",
  trimmed: "some picks were left out to fit the broker’s limit",
  disputed: "a waveform locator disagrees",
  shed: "the box was behind, and made fewer passes",
  reviewed: "an analyst has revised it",
  rejected: "an analyst says that it is no event",
};
let opened = null;

const table = (id, head, rows) => element("table", { id },
  ...(head ? [element("tr", {}, ...head.map((text) => element("th", {}, text)))] : []), ...rows.map((cells) => row(...cells)));
const titled = (title, ...content) => [element("h2", {}, title), ...content];
const velocity = (metresASecond) => (metresASecond == null ? "–" : `${(1e3 * metresASecond).toPrecision(2)} mm/s`);
const withError = (text, error) => (error === "–" ? text : `${text} ± ${error}`);

function summary(event) {
  const atLeast = event.flags.includes("lower_bound") ? "≥ " : "";
  return [
    ...["east", "north", "depth"].map((axis) => [axis, withError(lengthText(event[`${axis}_m`]), lengthText(event[`sigma_${axis}_m`]))]),
    ["Mw", withError(atLeast + number(event.mw, 2), number(event.sigma_mw, 2))],
    ["ML", number(event.ml, 2)],
    ["magnitude", number(event.magnitude, 2)],
    ["ground velocity", velocity(event.pgv_m_s)],
    ["corner frequency", event.corner_hz == null ? "–" : `${number(event.corner_hz)} Hz`],
    ["confidence", number(event.confidence, 2)],
    ["residual", event.rms_s == null ? "–" : `${number(1e3 * event.rms_s, 2)} ms`],
    ["locator and model", [event.locator, event.model_version].filter(Boolean).join(", ") || "–"],
    ["id", event.event_id],
  ].filter(([, text]) => text !== "–");
}

function eventFacts(versions) {
  const event = versions.at(-1);
  const milliseconds = (seconds) => number(seconds == null ? null : 1e3 * seconds, 1);
  const picks = event.picks.map((pick) => (
    [`${pick.station} ${pick.phase}`, number((toMicros(pick.time) - toMicros(event.time)) / 1e3, 1), milliseconds(pick.sigma_s), milliseconds(pick.residual_s), number(pick.snr_db)]));
  const author = ({ review, flags }) => (review ? `${flags.includes("rejected") ? "rejected" : "revised"} by ${review.analysts}` : "automatic");
  const revisions = versions.map((its) => [`${its.revision}: ${author(its)}`, length(its.east_m), length(its.north_m), length(its.depth_m), number(its.mw, 2)]);
  const flags = event.flags.map((flag) => element("p", { className: "problem" }, Object.hasOwn(MEANINGS, flag) ? `${flag}: ${MEANINGS[flag]}` : flag));
  return [
    ...titled("Position and size, ± 1 sigma", table("position", null, summary(event))),
    ...titled("Flags", element("div", { id: "flags" }, ...(flags.length ? flags : ["none"]))),
    ...titled("Revisions", table("revisions", ["revision", "east", "north", "depth", "Mw"], revisions)),
    ...titled("Picks", picks.length ? table("picks", ["", "after origin, ms", "± ms", "residual", "dB"], picks) : "none"),
  ];
}

function motionFacts(motion) {
  const why = motion.state === "open" ? "No event explains it yet." : "No event explains it. It may be a large or distant earthquake.";
  return titled("Strong motion", element("p", { className: "problem" }, why), table("position", null, [
    ["ground velocity", (motion.clipped ? "≥ " : "") + velocity(motion.pgv_m_s)],
    ["strongest at", motion.station ?? "–"],
    ["receivers", number(motion.receivers)],
    ["lasted", `${number((Date.parse(motion.end) - motion.ms) / 1000, 1)} s`],
  ]));
}

// The address after # names the event, so each has a link of its own.
export async function openFacts(site, subject, live, afterwards) {
  const [box, event_id] = JSON.parse(subject.key);
  const name = (opened = { site, box, event_id });
  history.replaceState(null, "", `#${new URLSearchParams(name)}`);
  byId("link").href = location.href;
  Object.assign(byId("waveforms"), { href: `page/waveforms?${new URLSearchParams(name)}`, hidden: !subject.motion_id });
  byId("review-title").textContent = `${clock()(subject.ms)} ${zoneName()} · ${site} / ${box}`;
  byId("verdict").hidden = !live || Boolean(subject.motion_id);
  byId("editor").hidden = Boolean(subject.motion_id);
  byId("facts").replaceChildren(...(subject.motion_id ? motionFacts(subject) : []));
  closeEditor();
  if (!byId("review").open) byId("review").showModal();
  if (subject.motion_id) return;
  const facts = get("page/event", name).then(eventFacts, (error) => [error.message]);
  facts.then((content) => opened === name && byId("facts").replaceChildren(...content));
  if (await openEditor(name, afterwards)) byId("waveforms").hidden = false;
}

byId("close").onclick = () => byId("review").close();
byId("review").onclose = () => byId("review").open || history.replaceState(null, "", location.pathname);
