// The selected unit beside another: are they the same cell?
import { byId, fillMenu, setText } from "./dom.js";
import { BAD, DIM, axes, notice, span } from "./plot.js";
import { drawWaveforms } from "./waveforms.js";

const SITES = 6;
const REFRACTORY_MS = 2;
// The partner is always white, since two units' own colours can be too alike to tell apart.
const PARTNER = "#f2f5f8";

function partnerChoice(partner) {
  const likeness = partner.similarity > 0 ? `${Math.round(100 * partner.similarity)} % alike, ` : "";
  return [partner.id, `${partner.id}: ${likeness}${partner.distance_um} µm`];
}

/** Whether the pair on the page is the one that was asked for, and not an earlier one. */
export const isPairChosen = ({ pair, selected, partner }) => pair?.units[0].id === selected && pair?.units[1].id === partner;

/** The row of controls. It comes before the plots, which take the room that it leaves. */
export function showPairing(view) {
  const { partners = [], pair, detail, selected, live, state } = view;
  const canSteer = live || state === "source_lost";
  byId("merge").disabled = !canSteer || detail?.id !== selected;
  byId("merge-pair").disabled = !canSteer || !isPairChosen(view);
  const choices = partners.map(partnerChoice);
  fillMenu(byId("merge"), [["", "Merge into…"], ...choices]);
  fillMenu(byId("partner"), choices);
  byId("pairing").hidden = !partners.length;
  byId("compare").ariaPressed = String(Boolean(pair));
  byId("merge").hidden = Boolean(pair);
  for (const id of ["partner", "merge-pair", "pair-plots"]) byId(id).hidden = !pair;
  if (!pair) return;
  const [first, second] = pair.units;
  setText(byId("merge-pair"), `Merge ${first.id} into ${second.id}`);
  if (document.activeElement !== byId("partner")) byId("partner").value = second.id;
}

function drawCorrelogram(canvas, counts, binMs, colour, xLabel) {
  if (!counts.some(Boolean)) return notice(canvas, "No close spikes yet");
  const reachMs = binMs * counts.length / 2;
  const yRange = [0, Math.max(...counts, 4)];
  const { pen, box, x, y } = axes(canvas, { xRange: [-reachMs, reachMs], yRange, xLabel, yLabel: "Count" });
  pen.fillStyle = `${BAD}30`;
  pen.fillRect(x(-REFRACTORY_MS), box.top, x(REFRACTORY_MS) - x(-REFRACTORY_MS), box.bottom - box.top);
  pen.fillStyle = colour;
  counts.forEach((count, bin) => {
    pen.fillRect(x(bin * binMs - reachMs), y(count), x(binMs) - x(0) - 0.3, y(0) - y(count));
  });
}

function drawAmplitudes(canvas, sides, colours, amplitudeUnit) {
  const times = sides.flatMap((side) => side.times_s);
  if (!times.length) return notice(canvas, "No spikes yet");
  const amplitudes = sides.flatMap((side) => side.amplitudes);
  const first = Math.min(...times);
  const last = Math.max(...times, first + 10);
  const perUnit = last - first > 300 ? 60 : 1;
  const { pen, x, y } = axes(canvas, {
    xRange: [first / perUnit, last / perUnit],
    yRange: span(amplitudes, 0.4 * Math.max(...amplitudes) || 1),
    xLabel: `Run time (${perUnit > 1 ? "min" : "s"})`,
    yLabel: `Peak (${amplitudeUnit})`,
  });
  sides.forEach((side, k) => {
    pen.fillStyle = `${colours[k]}c0`;
    side.times_s.forEach((time, spike) => pen.fillRect(x(time / perUnit) - 1, y(side.amplitudes[spike]) - 1, 2, 2));
  });
}

function drawCloud(canvas, cloud, colours, amplitudeUnit) {
  if (!cloud) return notice(canvas, "No site in common");
  const everyPoint = [...cloud.centres, ...cloud.points.flat()];
  const [across, up] = [0, 1].map((axis) => everyPoint.map((point) => point[axis]));
  const least = 0.2 * Math.max(...up.map(Math.abs)) || 1;
  const { pen, box, x, y } = axes(canvas, {
    xRange: span(across, least),
    yRange: span(up, least),
    xLabel: `Difference (${amplitudeUnit})`,
    yLabel: `Size (${amplitudeUnit})`,
  });
  const dot = box.right - box.left > 300 ? 4 : 2;
  colours.forEach((colour, side) => {
    Object.assign(pen, { fillStyle: `${colour}c0`, strokeStyle: colour, lineWidth: 1.5 });
    for (const [u, v] of cloud.points[side]) pen.fillRect(x(u) - dot / 2, y(v) - dot / 2, dot, dot);
    pen.beginPath();
    pen.arc(x(cloud.centres[side][0]), y(cloud.centres[side][1]), 2 * dot, 0, 2 * Math.PI);
    pen.stroke();
  });
}

/** Each unit's main sites, taken in turn. */
function sitesOfBoth(first, second) {
  const sites = new Set();
  for (let rank = 0; rank < SITES; rank++) {
    sites.add(first.sites[rank]);
    sites.add(second.sites[rank]);
  }
  sites.delete(undefined);
  return [...sites].slice(0, SITES);
}

export function drawPair({ pair, detail, units, probe, amplitudeUnit }) {
  if (!pair || !detail) return;
  const [first, second] = pair.units;
  const colours = [units.find((unit) => unit.id === first.id)?.colour ?? DIM, PARTNER];
  const layers = pair.units.map((side, k) => ({
    name: `unit ${side.id}`,
    sites: side.sites,
    rows: side.template,
    colour: colours[k],
  }));
  drawWaveforms(byId("pair-templates"), sitesOfBoth(first, second), layers, detail.sample_ms, probe, amplitudeUnit);
  drawCorrelogram(byId("correlogram"), pair.correlogram, pair.bin_ms, DIM, `${second.id} after ${first.id} (ms)`);
  drawCorrelogram(byId("first-auto"), first.autocorrelogram, pair.bin_ms, colours[0], `${first.id} after itself (ms)`);
  drawCorrelogram(byId("second-auto"), second.autocorrelogram, pair.bin_ms, colours[1], `${second.id} after itself (ms)`);
  drawAmplitudes(byId("pair-amplitudes"), pair.units, colours, amplitudeUnit);
  drawCloud(byId("pair-cloud"), pair.cloud, colours, amplitudeUnit);
}
