// Alarms sound, and stay, until somebody acknowledges them.

import { byId, element, fill, post, SHAPES } from "./common.js";
import { timeText, zoneName } from "./units.js";

// Pitches in hertz, played one after another: each kind can be told by ear.
const TUNES = { red: [988, 740, 988, 740, 988, 740], amber: [660, 660], silent: [330, 262], unknown: [440] };
const NOTE_S = 0.16;
const EVERY_MS = 2000;
const audio = new AudioContext();
let [standing, user, lost, wasLost, soundedAt] = [[], "", null, false, -Infinity];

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
    standing = standing.filter((its) => its.number !== alarm.number);
    draw();
  } catch (error) {
    form.querySelector("output").value = error.message;
  }
}

function bar(alarm, typed) {
  const where = alarm === lost ? "" : `${alarm.site} / ${alarm.box}: `;
  const when = `${timeText(alarm.last).slice(11)} ${zoneName()}${alarm.times > 1 ? `, ${alarm.times} times since ${timeText(alarm.raised).slice(11)}` : ""}`;
  const who = element("input", { name: "who", placeholder: "your name", ariaLabel: "Your name", required: true, pattern: ".*\\S.*", maxLength: 100, value: typed });
  const form = element("form", { className: `alarm ${alarm.kind}` },
    element("strong", {}, `${SHAPES[alarm.kind]} ${alarm.kind.toUpperCase()}`), element("span", {}, `${when} · ${where}${alarm.reason} `, element("output")),
    ...(user || alarm === lost ? [] : [who]), element("button", {}, "Acknowledge"));
  form.onsubmit = (submission) => {
    submission.preventDefault();
    if (alarm !== lost) return acknowledge(alarm, form);
    lost = null;
    draw();
  };
  return form;
}

function draw() {
  const all = [...standing, ...(lost ? [lost] : [])];
  const typing = byId("alarms").contains(document.activeElement) && document.activeElement.name === "who" ? document.activeElement : null;
  fill("alarms", [all, user, zoneName()], () => all.map((alarm) => bar(alarm, typing?.value ?? localStorage.getItem("analyst") ?? "")));
  if (typing && !typing.isConnected) byId("alarms").querySelector("input")?.focus();
  // An open event covers the page, but must not cover an alarm.
  const first = all[0];
  Object.assign(byId("review-alarm"), { className: first?.kind ?? "", textContent: first ? `${SHAPES[first.kind]} ${first.kind.toUpperCase()} alarm: ${first.reason}` : "" });
  document.title = first ? `${first.kind.toUpperCase()} alarm · fracbox` : "fracbox";
  if (first) sound(first.kind);
}

// With no `fleet`, the page has lost the control room. That alarm can only be the page's own.
export function showAlarms(fleet) {
  if (fleet) [standing, user] = [fleet.alarms, fleet.user];
  else if (!wasLost) lost = { kind: "silent", reason: "this page has lost the control room", last: new Date().toISOString() };
  wasLost = !fleet;
  draw();
}
