// One strong motion in words, and its waveforms.

import { byId, get, shape, TRACE_COLOURS } from "./common.js";
import { number, velocityText } from "./units.js";

const [LEFT, RIGHT, BOTTOM] = [70, 70, 22]; // pixels
const TICKS_S = [0.5, 1, 2, 5, 10, 30];
const MOST_TICKS = 12;
const svg = byId("motion-traces");
let asked = null; // the motion and its extent, whose waveforms were last asked for
let view = null;

export const isCleared = (motion) => Boolean(motion.dismissal || motion.planned_work) && !motion.reached;
export const isDismissible = (motion) => motion.state === "unexplained" && !motion.reached && !isCleared(motion);
export const motionVelocity = (motion) => (motion.clipped && motion.pgv_m_s != null ? "≥ " : "") + velocityText(motion.pgv_m_s);

export function motionInBrief(motion) {
  const what = motion.cause ? `strong motion, ${motion.cause}` : "strong motion with no event";
  if (!isCleared(motion)) return what;
  return `${motion.dismissal ? "dismissed" : "planned"}: ${what}`;
}

// What an operator must know before dismissing it.
export function motionProblems(motion) {
  const isOpen = motion.state === "open";
  return [
    isOpen ? "No event explains it yet, and the search goes on." : "No event explains it.",
    !isOpen && !motion.kind && "It may be a large or distant earthquake.",
    motion.kind === "earthquake" && "It looks like a local earthquake, which may have reached a threshold.",
    motion.clipped && motion.kind !== "electrical" && "It clipped the sensors, so the ground moved faster than is shown.",
    motion.reached && `Its ground velocity reached the ${motion.reached} threshold, so it cannot be dismissed.`,
  ].filter(Boolean);
}

export function motionStanding(motion) {
  if (!isCleared(motion)) return "";
  const { by, reason } = motion.dismissal ?? motion.planned_work;
  return `${motion.dismissal ? "Dismissed" : "It came in planned work, announced"} by ${by}: ${reason}. It does not hold the light.`;
}

// `envelope` has the least and the greatest value of each column of time, which are null where there is no sample.
function trace(envelope, toX, toY, stroke) {
  const steps = envelope.map(([least, greatest], column) => {
    if (least === null) return "";
    const x = toX(column / envelope.length).toFixed(1);
    return `${envelope[column - 1]?.[0] == null ? "M" : "L"}${x},${toY(least).toFixed(1)}L${x},${toY(greatest).toFixed(1)}`;
  });
  return shape("path", { d: steps.join(""), fill: "none", stroke, opacity: 0.8, "stroke-linecap": "round" });
}

function drawTraces() {
  if (!view || !svg.clientWidth) return;
  const height = (svg.clientHeight - BOTTOM) / view.stations.length;
  const toX = (share) => LEFT + share * (svg.clientWidth - LEFT - RIGHT);
  const rows = view.stations.flatMap(({ station, peak_counts, channels }, row) => {
    const toY = (hundredths) => (row + 0.5 - 0.0048 * hundredths) * height;
    return [
      ...channels.map((envelope, index) => trace(envelope, toX, toY, TRACE_COLOURS[index % TRACE_COLOURS.length])),
      shape("text", { x: 4, y: toY(0) + 4 }, station),
      shape("text", { x: svg.clientWidth - 4, y: toY(0) + 4, "text-anchor": "end" }, number(peak_counts)),
    ];
  });

  const firstS = (Date.parse(view.start) - view.motionMs) / 1000;
  const lastS = (Date.parse(view.end) - view.motionMs) / 1000;
  const tickS = TICKS_S.find((seconds) => (lastS - firstS) / seconds < MOST_TICKS) ?? (lastS - firstS) / MOST_TICKS;
  const ticks = [];
  for (let seconds = Math.ceil(firstS / tickS) * tickS; seconds < lastS; seconds += tickS) {
    const x = toX((seconds - firstS) / (lastS - firstS));
    ticks.push(shape("line", { x1: x, x2: x, y1: 0, y2: svg.clientHeight - BOTTOM, stroke: "#2b3442" }));
    ticks.push(shape("text", { x, y: svg.clientHeight - 4, "text-anchor": "middle" }, `${number(seconds, 1)} s`));
  }
  svg.replaceChildren(...ticks, ...rows);
}

export function closeTraces() {
  asked = view = null;
  svg.replaceChildren();
}

// `name` has the site, the box and the name of the motion's file. A motion that has grown is fetched again.
export async function showTraces(name, motion) {
  const note = byId("motion-note");
  const question = JSON.stringify([name, motion.state, motion.end]);
  if (question === asked) return;
  closeTraces();
  asked = question;
  note.textContent = motion.state === "open" ? "The box keeps its waveforms when the search has ended." : "Fetching the waveforms…";
  if (motion.state === "open") return;
  try {
    const fetched = await get("page/motion", name);
    if (question !== asked) return;
    view = { ...fetched, motionMs: motion.ms };
    note.textContent = view.recorded > view.stations.length ? `${view.stations.length} of the ${view.recorded} receivers are shown.` : "";
    drawTraces();
  } catch (error) {
    if (question === asked) note.textContent = error.message;
  }
}

new ResizeObserver(drawTraces).observe(byId("motion-waves"));
