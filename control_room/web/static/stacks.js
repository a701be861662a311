// An event's P wave, stacked over the whole array and by distance, beside the traces that can be picked.

import { byId, shape } from "./common.js";
import { lengthText } from "./units.js";

const [LEFT, TOP, BOTTOM] = [62, 18, 22]; // pixels
const WHOLE_SHARE = 0.22; // of the height
const svg = byId("stacks");
let stacks = null;

const peak = (values) => values.reduce((largest, value) => Math.max(largest, Math.abs(value)), 1e-9);

function drawStacks() {
  if (!stacks || !svg.clientWidth) return;
  const { lag_s, whole, partial, offset_m } = stacks;
  const toX = (seconds) => LEFT + ((seconds - lag_s[0]) / (lag_s.at(-1) - lag_s[0])) * (svg.clientWidth - LEFT);
  const line = (values, middle, scale) => shape("polyline", {
    points: values.map((value, i) => `${toX(lag_s[i]).toFixed(1)},${(middle - scale * value).toFixed(1)}`).join(" "), fill: "none", stroke: "#dfe6ef",
  });
  const floor = svg.clientHeight - BOTTOM;
  const wholeHeight = WHOLE_SHARE * (floor - TOP);
  const rowHeight = (floor - TOP - wholeHeight) / partial.length;
  const partialScale = (0.7 * rowHeight) / peak(partial.flat());
  const rows = partial.flatMap((values, row) => {
    const middle = TOP + wholeHeight + (row + 0.5) * rowHeight;
    return [line(values, middle, partialScale), shape("text", { x: 4, y: middle + 4 }, lengthText(offset_m[row]))];
  });
  svg.replaceChildren(
    shape("text", { x: 4, y: 12 }, `Stack of P: ${peak(whole).toFixed(1)} times its noise`),
    shape("line", { x1: toX(0), x2: toX(0), y1: TOP, y2: floor, stroke: "#ff6b6b", "stroke-dasharray": "4 3" }),
    line(whole, TOP + wholeHeight / 2, wholeHeight / 2 / peak(whole)),
    shape("text", { x: 4, y: TOP + wholeHeight / 2 + 4 }, "all"),
    ...rows,
    shape("text", { x: toX(0), y: svg.clientHeight - 4, "text-anchor": "middle" }, "P"),
    shape("text", { x: svg.clientWidth, y: svg.clientHeight - 4, "text-anchor": "end" }, `+${Math.round(1e3 * lag_s.at(-1))} ms`),
  );
}

// With none, the panel is hidden.
export function showStacks(fetched) {
  stacks = fetched;
  svg.replaceChildren();
  byId("stack-waves").hidden = byId("stack-help").hidden = !stacks;
  drawStacks();
}

new ResizeObserver(drawStacks).observe(byId("stack-waves"));
