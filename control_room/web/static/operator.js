// Dismissing strong motion, announcing planned work, and undoing either. Nothing is shown as done until its box has answered.

import { byId, counted, element, fill, post, row } from "./common.js";
import { tell } from "./messages.js";
import { isDismissible, motionProblems, motionVelocity } from "./motion.js";
import { fromClock, timeText, zoneName } from "./units.js";

const MOST_MOTIONS = 200; // that a box takes in one command
const LONGEST_WORK_MINUTES = 720; // that a box takes
const USUAL_HOLD_S = 3600;
const NEVER_HIDDEN = "Events, and a ground velocity that reaches a threshold, still turn the light.";
const WORK_STATES = {
  active: ["PLANNED WORK", "Unexplained motion starts no hold."],
  waiting: ["WORK AHEAD", "It has not begun."],
  suspended: ["WORK SUSPENDED", "The box’s clock has stepped, so motion holds the light as usual. End it and announce it again."],
  offline: ["WORK ANNOUNCED", "The box is offline, and may go on with it when it is back."],
};
const dialog = byId("command");
const form = byId("command-form");
let fleet = { user: "", boxes: [] };

export const isCommandOpen = () => dialog.open;

const field = (label, input) => element("label", {}, label, input);

// Each of the `lines` is a kind and a text.
const showResult = (...lines) => byId("command-result").replaceChildren(...lines.map(([className, text]) => element("p", { className }, text)));

// Gives the kind of its outcome, and a sentence on it.
async function send(command, done) {
  const name = `${command.site} / ${command.box}`;
  try {
    const answer = await post("api/operator", command);
    if (answer.waiting) return ["warning", `${name}: not done yet, as ${answer.waiting}. It is sent again until the box answers.`];
    return ["success", `${name}: ${done}.`];
  } catch (error) {
    return ["failure", `${name}: not done: ${error.message}.`];
  }
}

// `commands` gives one for each box, from the `fields` as they are then. `onDone` is told of each that has not failed.
function openDialog({ title, effect, fields = [], button, done, needsReason, commands, onDone = () => {} }) {
  const { by, reason } = form.elements;
  byId("command-title").textContent = title;
  byId("command-effect").textContent = effect;
  byId("command-fields").replaceChildren(...fields);
  Object.assign(byId("command-send"), { textContent: button, disabled: false });
  Object.assign(by, { value: fleet.user || (localStorage.getItem("analyst") ?? ""), disabled: Boolean(fleet.user) });
  Object.assign(reason, { value: "", required: Boolean(needsReason), placeholder: needsReason ? "" : "optional" });
  showResult();

  const submit = async (submission) => {
    submission.preventDefault();
    const chosen = commands();
    if (!chosen.length) return showResult(["failure", "Choose at least one."]);
    if (!fleet.user) localStorage.setItem("analyst", by.value.trim());
    showResult(["warning", "Waiting for the box…"]);
    byId("command-send").disabled = true;
    const lines = await Promise.all(chosen.map((command) => send({ ...command, by: by.value, reason: reason.value }, done)));
    tell("outcome", lines);
    if (form.onsubmit !== submit) return; // the dialog has been opened for another command meanwhile
    byId("command-send").disabled = false;
    chosen.filter((_, i) => lines[i][0] !== "failure").forEach(onDone);
    if (lines.every(([kind]) => kind === "success")) dialog.close();
    else showResult(...lines);
  };
  form.onsubmit = submit;
  dialog.showModal();
}

// Those that may still hold their box's light, the newest first. An older one can be dismissed from its own panel.
export function motionsToDismiss(site) {
  const holdMs = 1000 * (site.study.thresholds.hold_s ?? USUAL_HOLD_S);
  const latestMs = new Map(site.motions.map(({ box, ms }) => [box, ms]));
  const isGreen = (box) => fleet.boxes.some((its) => its.site === site.name && its.box === box && its.alert.light === "green");
  const mayHold = ({ box, ms }) => ms > latestMs.get(box) - holdMs && !isGreen(box);
  const recent = site.motions.filter((motion) => isDismissible(motion) && mayHold(motion));
  return recent.toReversed().slice(0, MOST_MOTIONS);
}

// A button for each cause ticks all of its motions. Those that may be earthquakes can be ticked only one by one.
function motionList(ticks, onOpen) {
  const motions = [...ticks.keys()];
  const causes = new Set(motions.filter(({ kind }) => kind !== "earthquake").map(({ kind }) => kind));
  const buttons = [...causes].map((kind) => {
    const ofKind = motions.filter((motion) => motion.kind === kind);
    const onclick = () => ofKind.forEach((motion) => { ticks.get(motion).checked = true; });
    return element("button", { type: "button", onclick }, `Tick ${kind?.replaceAll("_", " ") ?? "cause not known"} (${ofKind.length})`);
  });
  const rows = motions.map((motion) => row(
    ticks.get(motion), timeText(motion.time).slice(5), motion.box,
    element("span", { className: !motion.kind || motion.kind === "earthquake" ? "problem" : "" }, motion.cause ?? "cause not known"),
    motionVelocity(motion), element("button", { type: "button", onclick: () => onOpen(motion.key) }, "View")));
  return [element("div", { className: "choices" }, ...buttons), element("div", { className: "listed" }, element("table", {}, ...rows))];
}

// With `onOpen`, which shows a motion's panel, the operator chooses among them. The box refuses if one has changed meanwhile.
export function dismissMotions(site, motions, onOpen = null) {
  const tick = (motion) => element("input", { type: "checkbox", checked: motions.length === 1, ariaLabel: `Motion ${motion.motion_id}` });
  const ticks = new Map(motions.map((motion) => [motion, tick(motion)]));
  const commands = () => {
    const ticked = motions.filter((motion) => ticks.get(motion).checked && !ticks.get(motion).disabled);
    return [...new Set(ticked.map(({ box }) => box))].map((box) => {
      const revisions = ticked.filter((motion) => motion.box === box).map(({ motion_id, revision }) => [motion_id, revision]);
      return { site, box, action: "dismiss", motions: Object.fromEntries(revisions) };
    });
  };
  const onDone = ({ box }) => ticks.forEach((input, motion) => { input.disabled ||= motion.box === box && input.checked; });
  const problems = () => motionProblems(motions[0]).map((text) => element("p", { className: "problem" }, text));
  openDialog({
    title: "Dismiss strong motion", button: "Dismiss", done: "dismissed", needsReason: true, commands, onDone,
    effect: `A dismissed motion no longer holds the light at unknown, so the light can turn green. ${NEVER_HIDDEN}`,
    fields: onOpen ? motionList(ticks, onOpen) : problems(),
  });
}

export function restoreMotion(site, { box, motion_id }) {
  openDialog({
    title: "Count this motion again", button: "Count it again", done: "the motion counts again",
    effect: "It will hold the light at unknown for what is left of its hold.",
    commands: () => [{ site, box, action: "restore", motions: [motion_id] }],
  });
}

function announceWork() {
  const site = byId("site").value;
  const ticks = fleet.boxes.filter((its) => its.site === site).map(({ box }) => element("input", { type: "checkbox", checked: true, value: box }));
  const start = element("input", { name: "start", type: "datetime-local" });
  const minutes = element("input", { name: "minutes", type: "number", min: 1, max: LONGEST_WORK_MINUTES, value: 30, required: true });
  const span = () => ({ start: start.value ? new Date(fromClock(start.value)).toISOString() : null, duration_s: 60 * minutes.valueAsNumber });
  openDialog({
    title: `Announce planned work at ${site}`, button: "Announce", done: "planned work is announced", needsReason: true,
    effect: `While it lasts, unexplained motion starts no hold, unless it looks like a local earthquake. ${NEVER_HIDDEN} With no start, it begins now.`,
    fields: [
      element("div", { className: "choices" }, ...ticks.map((input) => element("label", {}, input, ` ${input.value}`))),
      field(`start, ${zoneName()}`, start), field("minutes", minutes),
    ],
    commands: () => ticks.filter((input) => input.checked).map((input) => ({ site, box: input.value, action: "announce", ...span() })),
    onDone: ({ box }) => { ticks.find((input) => input.value === box).checked = false; },
  });
}

function workBar({ site, box, work_id, by, reason, start, end, state }) {
  const [word, meaning] = Object.hasOwn(WORK_STATES, state) ? WORK_STATES[state] : ["PLANNED WORK", state];
  const verb = state === "waiting" ? "Cancel" : "End";
  const text = `${site} / ${box}: ${reason} (${by}), ${timeText(start).slice(5, 16)} to ${timeText(end).slice(5, 16)} ${zoneName()}.`;
  const onclick = () => openDialog({
    title: `${verb} planned work`, button: `${verb} the work`, done: "the planned work is over",
    effect: `${text} Unexplained motion will hold the light as usual.`,
    commands: () => [{ site, box, action: "end", work_id }],
  });
  return element("div", { className: state === "active" ? "work active" : "work" },
    element("strong", {}, word), element("span", {}, `${text} ${meaning}`), element("button", { onclick }, `${verb}…`));
}

// The planned work of all boxes, whichever site is being looked at.
export function showOperator(latest) {
  fleet = latest;
  byId("announce").hidden = !fleet.boxes.length;
  fill("work", [fleet.planned_work, zoneName()], () => fleet.planned_work.map(workBar));
}

byId("announce").onclick = announceWork;
byId("command-close").onclick = () => dialog.close();
