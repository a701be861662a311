// Alarms sound, and stay, until somebody acknowledges them.

import { byId, element, fill, lightWord, LOST, post, SHAPES } from "./common.js";
import { timeText, zoneName } from "./units.js";

// Pitches in hertz, played one after another: each kind can be told by ear.
const TUNES = { red: [988, 740, 988, 740, 988, 740], amber: [660, 660], silent: [330, 262], unknown: [440] };
const NOTE_S = 0.16;
const EVERY_MS = 2000;
const SETTLING_MS = 1000; // after the bars have moved, in which a press may have been meant for what lay there before
const audio = new AudioContext();
let [standing, user, lost, wasLost, soundedAt] = [[], "", null, false, -Infinity];
let order = ""; // the alarms' numbers, as they are shown
let settling = null;
const acknowledged = new Set(); // by when they were raised; an answer that was already on its way may still list them

// A browser keeps a page silent until it has been touched.
for (const gesture of ["pointerup", "keydown"]) addEventListener(gesture, () => audio.resume(), true);
export const isMuted = () => audio.state !== "running";

function sound(kind) {
  if (isMuted() || performance.now() - soundedAt < EVERY_MS) return;
  soundedAt = performance.now();
  TUNES[kind].forEach((frequency, i) => {
    const [tone, start] = [new OscillatorNode(audio, { type: "square", frequency }), audio.currentTime + i * NOTE_S * 1.25];
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(start);
    tone.stop(start + NOTE_S);
  });
}

async function acknowledge(alarm, form) {
  const name = user || form.elements.who.value.trim();
  if (!user) localStorage.setItem("analyst", name);
  try {
    await post("page/acknowledge", { number: alarm.number, times: alarm.times, name });
    acknowledged.add(alarm.raised);
    draw();
  } catch (error) {
    form.querySelector("output").value = error.message;
  }
}

function bar(alarm, typed) {
  const where = alarm === lost ? "" : `${alarm.site} / ${alarm.box}: `;
  const number = alarm === lost ? "" : `alarm ${alarm.number} · `;
  const when = `${timeText(alarm.last).slice(11)} ${zoneName()}${alarm.times > 1 ? `, ${alarm.times} times since ${timeText(alarm.raised).slice(11)}` : ""}`;
  const first = alarm.reason === alarm.last_reason ? "" : ` (at first: ${alarm.reason})`;
  const button = element("button", { onclick: (click) => click.detail < 2 }, "Acknowledge");
  const who = element("input", { name: "who", placeholder: "your name", ariaLabel: "Your name", required: true, pattern: ".*\\S.*", maxLength: 100, value: typed });
  const form = element("form", { className: `alarm ${alarm.kind}` },
    lightWord(alarm.kind, alarm.may_be_too_low), element("span", {}, `${number}${when} · ${where}${alarm.last_reason}${first} `, element("output")),
    ...(user || alarm === lost ? [] : [who]), button);
  form.onsubmit = (submission) => {
    submission.preventDefault();
    if (alarm !== lost) return acknowledge(alarm, form);
    lost = null;
    draw();
  };
  return form;
}

function settle() {
  clearTimeout(settling);
  settling = setTimeout(() => {
    settling = null;
    draw();
  }, SETTLING_MS);
}

function draw() {
  const all = [...standing.filter((alarm) => !acknowledged.has(alarm.raised)), ...(lost ? [lost] : [])];
  const typing = byId("alarms").contains(document.activeElement) && document.activeElement.name === "who" ? document.activeElement : null;
  fill("alarms", [all, user, zoneName()], () => all.map((alarm) => bar(alarm, typing?.value ?? localStorage.getItem("analyst") ?? "")));
  const numbers = JSON.stringify(all.map((alarm) => alarm.number));
  if (numbers !== order) settle();
  order = numbers;
  for (const button of byId("alarms").querySelectorAll("button")) button.disabled = settling !== null;
  if (typing && !typing.isConnected) byId("alarms").querySelector("input")?.focus();
  // An open dialog covers the page, but must not cover an alarm.
  const first = all[0];
  for (const line of document.querySelectorAll(".covered-alarm")) {
    line.className = `covered-alarm ${first?.kind ?? ""}`;
    line.textContent = first ? `${SHAPES[first.kind]} ${first.kind.toUpperCase()} alarm: ${first.last_reason}` : "";
  }
  document.title = first ? `${first.kind.toUpperCase()} alarm · fracbox` : "fracbox";
  if (first) sound(first.kind);
}

// With no `fleet`, the page has lost the control room. That alarm can only be the page's own.
export function showAlarms(fleet) {
  if (fleet) [standing, user] = [fleet.alarms, fleet.user];
  else if (!wasLost) lost = { kind: "silent", reason: LOST, last_reason: LOST, last: new Date().toISOString() };
  wasLost = !fleet;
  draw();
}
