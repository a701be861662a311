// Metres or feet, and UTC or local time. The server speaks metric and UTC only.

import { byId } from "./common.js";

const UNITS = {
  m: { length: ["m", 1], volume: ["m³", 1], pressure: ["MPa", 1], rate: ["m³/min", 1], proppant: ["kg/m³", 1] },
  ft: { length: ["ft", 0.3048], volume: ["bbl", 0.1589873], pressure: ["psi", 0.006894757], rate: ["bpm", 0.1589873], proppant: ["ppa", 119.8264] },
};
const MINUTE_MS = 60000;
const [units, zone] = [byId("units"), byId("zone")];

for (const choice of [units, zone]) {
  const kept = localStorage.getItem(choice.id);
  if ([...choice.options].some((option) => option.value === kept)) choice.value = kept;
  choice.addEventListener("change", () => localStorage.setItem(choice.id, choice.value));
}

export const choices = () => ({ units: units.value, zone: zone.value === "utc" ? "UTC" : Intl.DateTimeFormat().resolvedOptions().timeZone });
export const zoneName = () => (zone.value === "utc" ? "UTC" : "local");

export function unit(kind) {
  const [name, size] = UNITS[units.value][kind];
  return { name, size };
}

export const number = (value, decimals = 0) =>
  (value == null || Number.isNaN(value) ? "–" : value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−"));

export const length = (metres) => number(metres == null ? null : metres / unit("length").size);
export const lengthText = (metres) => (metres == null ? "–" : `${length(metres)} ${unit("length").name}`);

export const velocityText = (metresASecond) => (metresASecond == null ? "–" : `${(1e3 * metresASecond).toPrecision(2)} mm/s`);

// Times as a clock in the chosen zone shows them: "2026-03-14 23:59:26.067". Plotly would read numbers in its own way.
export function clock() {
  const local = zone.value === "local";
  return (ms) => new Date(local ? ms - MINUTE_MS * new Date(ms).getTimezoneOffset() : ms).toISOString().slice(0, 23).replace("T", " ");
}

export const timeText = (iso) => clock()(Date.parse(iso)).slice(0, 19);
export const fromClock = (text) => Date.parse(text.replace(" ", "T") + (zone.value === "utc" ? "Z" : ""));
