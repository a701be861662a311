// The map, the sections along and across the well, and the view in three dimensions.

import { byId, escapeHtml, stageColour } from "../common.js";
import { unit } from "../units.js";
import { axis, dots, dotSizes, groups, plot, ring } from "./common.js";

const ELLIPSES = 100; // of the latest events
const NINETY = 2.146; // standard deviations, in two dimensions
const MANY_RECEIVERS = 96; // more are drawn small and faint, and the frame need not hold them
const RIM = 0.06;
const DOWN = [0, 0, 1];
let projections = {};
let cameraSite = null; // the site that the 3-D view was last drawn for

const positionOf = (event) => [event.east_m, event.north_m, event.depth_m];
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

// Each view is two directions. With no well that leans, the heading is east.
function directions({ well, azimuth_deg, origin_m }) {
  const [sine, cosine] = [Math.sin((azimuth_deg * Math.PI) / 180), Math.cos((azimuth_deg * Math.PI) / 180)];
  const towards = (turn) => `the well, towards ${Math.round(azimuth_deg + 360 - turn) % 360}°`;
  return {
    map: { origin: [0, 0, 0], axes: [[1, 0, 0], [0, 1, 0]], names: ["east", "north"] },
    along: { origin: [...origin_m, 0], axes: [[sine, cosine, 0], DOWN], names: [well === null ? "east" : `along ${towards(0)}`, "depth"] },
    across: { origin: [...origin_m, 0], axes: [[-cosine, sine, 0], DOWN], names: [well === null ? "north" : `across ${towards(90)}`, "depth"] },
  };
}

const corners = ([low, high]) => [0, 1, 2, 3, 4, 5, 6, 7].map((i) => low.map((value, axis) => ((i >> axis) & 1 ? high[axis] : value)));

// What the frame must hold. One event five kilometres away must not shrink the rest to a point.
function framedPositions(view) {
  const { perforations, receivers, volume_m } = view.site.study;
  const events = view.framed.filter((event) => (view.kind === "outside" || view.kind === "rejected" ? event.located : event.placed)).map(positionOf);
  const perforated = perforations.filter(({ stage }) => view.stage === null || stage === view.stage).flatMap(({ positions }) => positions);
  const array = volume_m && Object.keys(receivers).length > MANY_RECEIVERS ? [] : Object.values(receivers);
  const site = view.stage === null || events.length < 3 ? [...array, ...(volume_m ? corners(volume_m) : [])] : [];
  return [...events, ...perforated, ...site];
}

function range(values) {
  const [low, high] = [values.reduce((a, b) => Math.min(a, b), Infinity), values.reduce((a, b) => Math.max(a, b), -Infinity)];
  const rim = Math.max(RIM * (high - low), 15);
  return values.length ? [low - rim, high + rim] : [-1, 1];
}

const clamp = (value, [low, high]) => Math.min(Math.max(value, low + 0.02 * (high - low)), high - 0.02 * (high - low));

function ellipses(events, axes, project, size) {
  const [x, y] = [[], []];
  for (const event of events.slice(-ELLIPSES).filter((its) => its.placed && its.sigma_east_m)) {
    const [en, ed, nd] = [event.cov_east_north_m2, event.cov_east_depth_m2, event.cov_north_depth_m2].map((value) => value ?? 0);
    const covariance = [[event.sigma_east_m ** 2, en, ed], [en, event.sigma_north_m ** 2, nd], [ed, nd, event.sigma_depth_m ** 2]];
    const between = (a, b) => dot(a, covariance.map((line) => dot(line, b)));
    const first = Math.sqrt(Math.max(between(axes[0], axes[0]), 1e-9));
    const lean = between(axes[0], axes[1]) / first;
    const rest = Math.sqrt(Math.max(between(axes[1], axes[1]) - lean ** 2, 0));
    const [middleX, middleY] = project.map((along) => along(positionOf(event)));
    for (let turn = 0; turn <= 24; turn++) {
      const [cos, sin] = [Math.cos((turn * Math.PI) / 12), Math.sin((turn * Math.PI) / 12)];
      x.push(middleX + (NINETY * first * cos) / size);
      y.push(middleY + (NINETY * (lean * cos + rest * sin)) / size);
    }
    x.push(null);
    y.push(null);
  }
  return { x, y, mode: "lines", line: { color: "#ffffff1c", width: 1 }, hoverinfo: "skip" };
}

// `at` gives the coordinates of a trace, for some positions. In a section, a large array would be only a line, far above.
function geometry({ site }, at, markerScale = 1, isSection = false) {
  const { wells, perforations, volume_m } = site.study;
  const areMany = Object.keys(site.study.receivers).length > MANY_RECEIVERS;
  const receivers = areMany && isSection ? {} : site.study.receivers;
  const around = volume_m ? [0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4].map((i) => corners(volume_m)[i]) : [];
  const marks = perforations.flatMap(({ stage, positions }) => positions.map((position) => (
    { position, stage, colour: stageColour(site.stages.findIndex((part) => part.name === stage)) })));
  return [
    { ...at(around), name: "volume", mode: "lines", line: { color: "#3a4658", width: 1 }, hoverinfo: "skip" },
    ...Object.entries(wells).map(([name, path]) => ({ ...at(path), name: "well", mode: "lines", line: { color: "#dfe6ef", width: markerScale < 1 ? 6 : 2 }, text: escapeHtml(name), hoverinfo: "text" })),
    {
      ...at(Object.values(receivers)), name: "receivers", mode: "markers", text: Object.keys(receivers).map(escapeHtml), hoverinfo: "text",
      marker: { symbol: markerScale < 1 ? "square" : "triangle-down", size: (areMany ? 4 : 9) * markerScale, color: areMany ? "#6b778880" : "#fff" },
    },
    {
      ...at(marks.map(({ position }) => position)), name: "perforations", mode: "markers", hoverinfo: "text", text: marks.map(({ stage }) => escapeHtml(stage)),
      marker: { symbol: "diamond", size: 9 * markerScale, color: marks.map(({ colour }) => colour), line: { color: "#000", width: 1.5 } },
    },
  ];
}

// Each stage's name, at its first perforation. These are annotations, since WebGL would show a name's escapes.
function stageLabels({ site }, coordinates) {
  return site.study.perforations.filter(({ positions }) => positions.length).map(({ stage, positions }) => ({
    ...coordinates(positions[0]), text: escapeHtml(stage.slice(0, 16)), showarrow: false, xanchor: "left", yanchor: "bottom", xshift: 4, yshift: 4,
    font: { color: "#fff", size: 12 }, bgcolor: "#000000a0",
  }));
}

export function drawViews(view) {
  const { name, size } = unit("length");
  const [held, located] = [framedPositions(view), { ...view, events: view.events.filter((event) => event.located) }];
  return Promise.all(Object.entries(directions(view.part.heading)).map(([id, { origin, axes, names }]) => {
    const project = axes.map((direction) => (position) => (dot(position, direction) - dot(origin, direction)) / size);
    const ranges = project.map((along) => range(held.map(along)));
    const [x, y] = project.map((along, i) => (event) => (event.placed ? along(positionOf(event)) : clamp(along(positionOf(event)), ranges[i])));
    projections[id] = (event) => (event?.located ? [x(event), y(event)] : []);
    const cloud = dots(located, x, y);
    const at = (positions) => ({ type: cloud[0]?.type, x: positions.map(project[0]), y: positions.map(project[1]) });
    const beyond = located.events.filter((event) => !event.placed && (x(event) !== project[0](positionOf(event)) || y(event) !== project[1](positionOf(event)))).length;
    const labels = id === "across" ? [] : stageLabels(view, (position) => ({ x: project[0](position), y: project[1](position) })); // across the well they would coincide
    const note = { text: `◇ ${beyond} further off, drawn at the rim`, xref: "paper", yref: "paper", x: 0, y: 1, showarrow: false, font: { color: "#ff8a3d" } };
    return plot(id, view, [ellipses(view.events, axes, project, size), ...cloud, ...geometry(view, at, 1, id !== "map")], {
      xaxis: axis(`${names[0]} (${name})`, { range: ranges[0] }),
      yaxis: axis(`${names[1]} (${name})`, { range: id === "map" ? ranges[1] : ranges[1].toReversed(), scaleanchor: "x" }),
      annotations: id === "map" && beyond ? [...labels, note] : labels,
    });
  }));
}

export const ringViews = (event) => Object.entries(projections).forEach(([id, project]) => ring(id, ...project(event)));

// The well is first seen from aside. From then on the camera stays where the user has put it, whatever the filters.
function camera(view) {
  const present = cameraSite === view.site.name && byId("cube")._fullLayout?.scene?._scene?.getCamera();
  cameraSite = view.site.name;
  const bearing = ((view.part.heading.azimuth_deg + 125) * Math.PI) / 180;
  return present || { eye: { x: 2.1 * Math.sin(bearing), y: 2.1 * Math.cos(bearing), z: 1.2 }, center: { x: 0, y: 0, z: -0.2 } };
}

export function drawSpace(view) {
  const { name, size } = unit("length");
  const held = framedPositions(view);
  const ranges = [0, 1, 2].map((i) => range(held.map((position) => position[i] / size)));
  const at = (positions, limit = (value) => value) => (
    { type: "scatter3d", ...Object.fromEntries([..."xyz"].map((key, i) => [key, positions.map((position) => limit(position[i] / size, ranges[i]))])) });
  const sizes = dotSizes(view);
  const cloud = groups({ ...view, events: view.events.filter((event) => event.located) }).map(({ colour, symbol, events }) => ({
    ...at(events.map(positionOf), symbol === "circle" ? undefined : clamp), name: "events", mode: "markers", keys: events.map((event) => event.key), hoverinfo: "none",
    marker: { color: colour, symbol, size: events.map((event) => (symbol === "x" ? 0.5 : 0.9) * sizes(event)), line: { width: 0 } },
  }));
  const longest = Math.max(...ranges.map(([low, high]) => high - low));
  const side = (label, i) => ({ title: { text: `${label} (${name})` }, range: i === 2 ? ranges[i].toReversed() : ranges[i], gridcolor: "#2b3442", zeroline: false, showspikes: false, exponentformat: "none" });
  return plot("cube", view, [...cloud, ...geometry(view, at, 0.5)], {
    margin: { l: 0, r: 0, t: 0, b: 0 }, dragmode: "turntable",
    scene: {
      xaxis: side("east", 0), yaxis: side("north", 1), zaxis: side("depth", 2), camera: camera(view),
      annotations: stageLabels(view, ([east, north, depth]) => ({ x: east / size, y: north / size, z: depth / size })),
      aspectmode: "manual", aspectratio: Object.fromEntries([..."xyz"].map((key, i) => [key, (1.5 * (ranges[i][1] - ranges[i][0])) / longest])),
    },
  });
}
