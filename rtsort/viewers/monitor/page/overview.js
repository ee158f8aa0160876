// The probe, its shift and the raster. The probe and the raster return a function that finds the unit under a click.
import { BAD, DIM, TEXT, axes, drawTrend, label, line, notice, span } from "./plot.js";

export const RASTER_S = 10;
const MARKER_LINE = "#dde3ea55";
const LABEL_LETTERS = 16;
const SITE = "#3a4552";
const FILTERED_OUT_ALPHA = 0.2;
const UNTRUSTED_HALO = "#a8403a";

export function drawProbe(canvas, { probe, units, listed, selected, live, untrusted }) {
  if (!probe) return notice(canvas, "No signal yet");
  const [xs, ys] = [0, 1].map((axis) => probe.positions_um.map((position) => position[axis]));
  const [left, right] = span(xs, 40), margin = 0.2 * (right - left);
  const { pen, x, y } = axes(canvas, { xRange: [left - margin, right + margin], yRange: span(ys, 100), xLabel: "x (µm)", yLabel: "y (µm)" });
  const size = xs.length > 100 ? 1.5 : 3.5, radius = units.length > 80 ? 2.5 : 5;
  const untrustedChannels = new Set(live ? untrusted?.channels : []), halo = radius + 4;  // Wider than a unit's dot, which may lie on it.
  pen.fillStyle = UNTRUSTED_HALO;
  probe.channels.forEach((channel, k) => {
    if (untrustedChannels.has(channel)) pen.fillRect(x(xs[k]) - 1.5 * halo, y(ys[k]) - 0.7 * halo, 3 * halo, 1.4 * halo);
  });
  probe.faults.forEach((fault, k) => {
    pen.fillStyle = fault ? BAD : SITE;
    pen.fillRect(x(xs[k]) - size, y(ys[k]) - size, 2 * size, 2 * size);
    if (fault) label(pen, `${probe.channels[k]} ${fault}`, x(xs[k]), y(ys[k]) - 10, "center", BAD);
  });
  const listedIds = new Set(listed.map((unit) => unit.id));
  for (const unit of units) {
    pen.globalAlpha = listedIds.has(unit.id) ? 1 : FILTERED_OUT_ALPHA;
    pen.beginPath();
    pen.arc(x(unit.position_um[0]), y(unit.position_um[1]), radius + 2 * (unit.id === selected), 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: unit.colour, strokeStyle: unit.id === selected ? TEXT : "#161b22", lineWidth: 1.5 });
    pen.fill();
    pen.stroke();
  }
  pen.globalAlpha = 1;
  const distance = (unit, u, v) => Math.hypot(x(unit.position_um[0]) - u, y(unit.position_um[1]) - v);
  return (u, v) => units.toSorted((a, b) => distance(a, u, v) - distance(b, u, v))[0]?.id;
}

export function drawShift({ shifts }) {
  document.getElementById("shift-box").hidden = !shifts?.length;
  if (!shifts?.length) return;
  document.getElementById("shift-now").textContent = `${Math.round(shifts.at(-1)[1]) + 0} µm`;
  drawTrend(document.getElementById("shift"), shifts, 1, 20, "Shift (µm)", TEXT);
}

/** A line for each marker, and its label under the top edge if there is room before the next. */
function drawMarkers(pen, box, x, markers, now) {
  const shown = markers.filter(([time]) => time > now - RASTER_S && time <= now);
  shown.forEach(([time, text], k) => {
    const at = x(time - now);
    pen.fillStyle = MARKER_LINE;
    pen.fillRect(at, 0, 1, box.bottom);
    const next = k + 1 < shown.length ? x(shown[k + 1][0] - now) : box.right;
    const short = text.length > LABEL_LETTERS ? `${text.slice(0, LABEL_LETTERS)}…` : text;
    if (pen.measureText(short).width + 5 < next - at) label(pen, short, at + 3, 6, "left", TEXT);
  });
}

export function drawRaster(canvas, { live, listed: units, spikes, now, selected, markers = [] }) {
  if (!live) return notice(canvas, "No spikes are arriving");
  const top = markers.length ? 14 : 5;
  const ids = [...units.map((unit) => unit.id), -1], rows = new Map(ids.map((id, row) => [id, row]));
  const { pen, box, x, y } = axes(canvas, { xRange: [-RASTER_S, 0], yRange: [ids.length, 0], xLabel: "Time (s)", yLabel: "Unit", yTicks: false, top });
  const pitch = y(1) - y(0), mark = Math.max(1, Math.min(0.75 * pitch, 14)), every = Math.ceil(10 / pitch);
  if (rows.has(selected)) {
    pen.fillStyle = "#2b3644";
    pen.fillRect(box.left, y(rows.get(selected)), box.right - box.left, Math.max(pitch, 2));
  }
  drawMarkers(pen, box, x, markers, now);
  const tickWidth = box.right - box.left > 800 ? 1.6 : 1.2;
  const paths = ids.map(() => []);
  for (const [time, id] of spikes) if (time <= now) paths[rows.get(id)]?.push(x(time - now));
  ids.forEach((id, row) => {
    if ((ids.length - 1 - row) % every === 0) label(pen, id < 0 ? "none" : id, box.left - 4, y(row + 0.5), "right");
    pen.fillStyle = units[row]?.colour ?? DIM;
    for (const at of paths[row]) pen.fillRect(at, y(row + 0.5) - mark / 2, tickWidth, mark);
  });
  return (_, v) => units[Math.floor((v - box.top) / pitch)]?.id;
}
