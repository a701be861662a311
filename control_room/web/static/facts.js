// All that is known of one event or strong motion, beside its waveforms.

import { beachball } from "./beachball.js";
import { byId, counted, element, fill, get, row, toMicros } from "./common.js";
import { ask } from "./messages.js";
import { closeTraces, isCleared, isDismissible, motionProblems, motionStanding, motionVelocity, showTraces } from "./motion.js";
import { dismissMotions, isCommandOpen, restoreMotion } from "./operator.js";
import { closeEditor, currentPicks, hasEdits, note, openEditor } from "./review.js";
import { choices, clock, length, lengthText, number, velocityText, zoneName } from "./units.js";
import { sendReview, undoRejection } from "./decision.js";

const MEANINGS = {
  review: "it may be false or misplaced",
  edge: "outside the volume, or at its wall",
  unconstrained: "the array cannot fix its position",
  single_phase: "one phase has fewer than three picks",
  neighbour: "drawn towards a stronger event that it resembles",
  clipped: "a sensor was clipped",
  gap: "a gap in the recording cut its waves",
  lower_bound: "it is at least as large as stated",
  trimmed: "some picks were left out of the box’s message; its own copy has all",
  stack: "found by stacking the array’s waveforms; it has picks only where a wave can be seen",
  disputed: "a waveform locator disagrees",
  relative_mw: "another event's waves overlap it, so its magnitude is relative to the events before it",
  semblance: "found under other events’ waves, by what neighbouring receivers have in common",
  shed: "the box was behind, and made fewer passes",
  reviewed: "an analyst has revised it",
  rejected: "an analyst says that it is no event",
};
const MOST_LISTED_PICKS = 200;
const panel = byId("review");
let opened = null; // the `name` and `key` of what is shown, the `revision` in the editor, and whether it is `busy` sending

const table = (id, head, rows) => element("table", { id },
  ...(head ? [element("tr", {}, ...head.map((text) => element("th", {}, text)))] : []), ...rows.map((cells) => row(...cells)));
const titled = (title, ...content) => [element("h2", {}, title), ...content];
const withError = (text, error) => (error === "–" ? text : `${text} ± ${error}`);

function summary(event) {
  const atLeast = event.flags.includes("lower_bound") ? "≥ " : "";
  return [
    ...["east", "north", "depth"].map((axis) => [axis, withError(lengthText(event[`${axis}_m`]), lengthText(event[`sigma_${axis}_m`]))]),
    ["Mw", withError(atLeast + number(event.mw, 2), number(event.sigma_mw, 2))],
    ["ML", number(event.ml, 2)],
    ["magnitude", number(event.magnitude, 2)],
    ["ground velocity", velocityText(event.pgv_m_s)],
    ["corner frequency", event.corner_hz == null ? "–" : `${number(event.corner_hz)} Hz`],
    ["confidence", number(event.confidence, 2)],
    ["residual", event.rms_s == null ? "–" : `${number(1e3 * event.rms_s, 2)} ms`],
    ["locator and model", [event.locator, event.model_version].filter(Boolean).join(", ") || "–"],
    ["id", event.event_id],
  ].filter(([, text]) => text !== "–");
}

function author({ review, flags }) {
  if (!review) return "automatic";
  const done = review.fault ? "failed review" : review.undo ? "restored" : flags.includes("rejected") ? "rejected" : "revised";
  return `${done} by ${review.by?.join(", ") || counted(review.analysts, "analyst")}`;
}

// Where its review stands.
function standing({ versions, pending, reviews, quorum }) {
  const event = versions.at(-1);
  return [
    event.review?.fault && `The box could not relocate it: ${event.review.fault}.`,
    event.review && !event.review.fault && `Revision ${event.revision} was ${author(event)}.`,
    pending && `It has been ${pending}, and the box has not answered yet.`,
    reviews && `It has ${reviews} of the ${Math.max(quorum, reviews + 1)} reviews that it needs.`,
    hasEdits() && event.revision !== opened.revision && `Your edited picks are kept; they began from revision ${opened.revision}.`,
  ].filter(Boolean).join(" ");
}

function mechanismFacts(stated, { auxiliary, tensor, source_type }) {
  const plane = ({ strike_deg, dip_deg, rake_deg }) => [strike_deg, dip_deg, rake_deg].map((angle) => `${number(angle)}°`).join(", ");
  const percent = (share) => `${number(100 * share)}%`;
  return titled("Mechanism: strike, dip and rake", beachball(tensor), table("mechanism", null, [
    ["plane", plane(stated)],
    ["or plane", plane(auxiliary)],
    ...(stated.uncertainty_deg == null ? [] : [["uncertainty", `${number(stated.uncertainty_deg)}°`]]),
    ...(source_type ? [["double couple", percent(source_type.double_couple)], ["isotropic", percent(source_type.isotropic)], ["CLVD", percent(source_type.clvd)]] : []),
  ]));
}

function eventFacts({ versions, mechanism }) {
  const event = versions.at(-1);
  const milliseconds = (seconds) => number(seconds == null ? null : 1e3 * seconds, 1);
  const times = (time, sigma_s, residual_s) => [number((toMicros(time) - toMicros(event.time)) / 1e3, 1), milliseconds(sigma_s), milliseconds(residual_s)];
  const picks = event.picks.slice(0, MOST_LISTED_PICKS).flatMap((pick) => [
    [`${pick.station} ${pick.wave ?? pick.phase}`, ...times(pick.time, pick.sigma_s, pick.residual_s), number(pick.snr_db)],
    ...(pick.second_time ? [[`${pick.station} ${pick.wave === "SV" ? "SH" : "SV"}`, ...times(pick.second_time, pick.second_sigma_s, pick.second_residual_s), number(null)]] : []),
  ]);
  const unlisted = event.picks.length > MOST_LISTED_PICKS ? event.picks.length + (event.picks_left_out ?? 0) - MOST_LISTED_PICKS : 0;
  const revisions = versions.map((its) => [`${its.revision}: ${author(its)}`, length(its.east_m), length(its.north_m), length(its.depth_m), number(its.mw, 2)]);
  const flags = event.flags.map((flag) => element("p", { className: "problem" }, Object.hasOwn(MEANINGS, flag) ? `${flag}: ${MEANINGS[flag]}` : flag));
  return [
    ...titled("Position and size, ± 1 sigma", table("position", null, summary(event))),
    ...(mechanism ? mechanismFacts(event.mechanism, mechanism) : []),
    ...titled("Flags", element("div", { id: "flags" }, ...(flags.length ? flags : ["none"]))),
    ...titled("Revisions", table("revisions", ["revision", "east", "north", "depth", "Mw"], revisions)),
    ...titled(unlisted > 0 ? `Picks: the first ${MOST_LISTED_PICKS} of ${number(unlisted + MOST_LISTED_PICKS)}` : "Picks", picks.length ? table("picks", ["", "after origin, ms", "± ms", "residual", "dB"], picks) : "none"),
  ];
}

function motionFacts(motion) {
  const problems = motionProblems(motion).map((text) => element("p", { className: "problem" }, text));
  return titled("Strong motion", ...problems, table("position", null, [
    ["cause", motion.cause ?? "not known"],
    ["ground velocity", motionVelocity(motion)],
    ["strongest at", motion.station ?? "–"],
    ["receivers", number(motion.receivers)],
    ["lasted", `${number((Date.parse(motion.end) - motion.ms) / 1000, 1)} s`],
    ["id", motion.motion_id],
  ]));
}

function showMotion(motion) {
  const { name, live } = opened;
  const canCommand = live && !isCommandOpen();
  fill("facts", motion, () => motionFacts(motion));
  byId("standing").textContent = motionStanding(motion);
  Object.assign(byId("dismiss"), { hidden: !canCommand || !isDismissible(motion), onclick: () => dismissMotions(name.site, [motion]) });
  Object.assign(byId("restore"), { hidden: !canCommand || !isCleared(motion), onclick: () => restoreMotion(name.site, motion) });
  showTraces(name, motion);
}

async function showEvent() {
  const mine = opened;
  const state = await get("page/event", mine.name);
  if (opened !== mine) return;
  const { revision } = state.versions.at(-1);
  fill("facts", [mine.name, state.versions, choices()], () => eventFacts(state));
  byId("standing").textContent = standing(state);
  byId("reject").hidden = state.rejected;
  byId("undo").hidden = !state.rejected;
  if (revision === mine.revision || hasEdits()) return;
  mine.revision = revision;
  openEditor(mine.name).then((shown) => { if (shown) byId("waveforms").hidden = false; });
}

// Brings the open panel up to date. `find` gives the newest version of an event or a strong motion by its key.
export function followFacts(find) {
  if (!opened) return;
  const subject = find(opened.key);
  if (subject) byId("review-title").textContent = `${clock()(subject.ms)} ${zoneName()} · ${opened.name.site} / ${opened.name.box}`;
  if (!opened.isMotion) showEvent().catch((error) => note(error.message));
  else if (subject) showMotion(subject);
  else byId("standing").textContent = "An event has explained this motion since it was opened.";
}

const mayLeave = async () => !hasEdits() || ask(["You have edited picks that have not been sent."], "Discard them", "Keep editing");

// The address after # names the event, so each has a link of its own.
export async function openFacts(site, subject, live) {
  if (!await mayLeave()) return;
  const [box, event_id] = JSON.parse(subject.key);
  const name = { site, box, event_id };
  opened = { name, live, key: subject.key, isMotion: Boolean(subject.motion_id), revision: null, busy: false };
  history.replaceState(null, "", `#${new URLSearchParams(name)}`);
  byId("link").href = location.href;
  Object.assign(byId("waveforms"), { href: `page/waveforms?${new URLSearchParams(name)}`, hidden: !opened.isMotion });
  byId("decision").hidden = !live || opened.isMotion;
  byId("editor").hidden = opened.isMotion;
  byId("motion-view").hidden = !opened.isMotion;
  byId("dismiss").hidden = byId("restore").hidden = true;
  closeTraces();
  byId("standing").textContent = "";
  fill("facts", null, () => []);
  closeEditor();
  note("");
  if (!panel.open) panel.showModal();
  followFacts(() => subject);
}

function close() {
  opened = null;
  closeEditor();
  panel.close();
  history.replaceState(null, "", location.pathname);
}

async function leave(request) {
  request.preventDefault();
  if (!request.repeat && await mayLeave()) close();
}

// One at a time. The panel closes if `send` gives true.
async function act(send) {
  const mine = opened;
  if (mine.busy) return;
  mine.busy = true;
  try {
    if (await send(mine.name) && opened === mine) close();
  } catch (error) {
    note(error.message);
  }
  mine.busy = false;
}

const review = (accepted) => act((name) => sendReview(name, { accepted, picks: currentPicks(), revision: opened.revision }));

byId("accept").onclick = () => review(true);
byId("reject").onclick = () => review(false);
byId("undo").onclick = () => act((name) => undoRejection(name).then(() => !hasEdits()));
byId("close").onclick = panel.oncancel = leave;
panel.onkeydown = (press) => { if (press.key === "Escape") leave(press); };
panel.onclose = () => { if (!panel.open) close(); };
addEventListener("beforeunload", (unloading) => { if (hasEdits()) unloading.preventDefault(); });
