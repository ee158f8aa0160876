// The selected unit.
import { BAD, DIM, TEXT, axes, drawTrend, fresh, label, line, notice, round } from "./plot.js";

const SITES = 6, SHOWN_MS = 2.6, VIOLATION_MS = 2;
const byId = (id) => document.getElementById(id), percent = (share) => `${(100 * share).toFixed(1)} %`;

function drawTemplate(canvas, unit, colour, probe, amplitudeUnit) {
  const { pen, width, height } = fresh(canvas), place = (site) => probe.positions_um[probe.channels.indexOf(site)];
  const sites = unit.sites.slice(0, SITES).sort((a, b) => place(b)[1] - place(a)[1] || place(a)[0] - place(b)[0]);
  const columns = Math.min(sites.length, sites.length === 4 ? 2 : 3), rows = Math.ceil(sites.length / columns);
  const cell = { width: width / columns, height: (height - 34) / rows }, count = Math.round(SHOWN_MS / unit.sample_ms);
  const all = unit.template.flat(), low = Math.min(...all), high = Math.max(...all);
  const gain = 0.78 * cell.height / (high - low), perMs = (cell.width - 12) / SHOWN_MS;
  sites.forEach((site, k) => {
    const left = k % columns * cell.width, top = Math.floor(k / columns) * cell.height;
    const x = (t) => left + 4 + t * unit.sample_ms * perMs, y = (wave) => (t) => top + 0.14 * cell.height + (high - wave[t]) * gain;
    for (const spike of unit.waveforms) if (spike[site]) line(pen, spike[site].length, x, y(spike[site]), "#929ca945");
    line(pen, count, x, y(unit.template[unit.sites.indexOf(site)]), colour, 2);
    label(pen, `ch ${site}`, left + 4, top + 6, "left");
  });
  const bar = round(32 / gain), base = height - 2;
  line(pen, 3, (k) => 6 + (k === 2) * perMs, (k) => base - (k === 0) * bar * gain, TEXT, 1.5);
  label(pen, `${bar} ${amplitudeUnit}, 1 ms`, 12, base - 9, "left");
  label(pen, `template, over ${unit.waveforms.length} recent spikes`, width - 4, base - 9, "right");
}

function drawIntervals(canvas, counts, colour) {
  if (!counts.some(Boolean)) return notice(canvas, "No short intervals yet");
  const { pen, x, y } = axes(canvas, { xRange: [0, counts.length], yRange: [0, Math.max(...counts, 4)], xLabel: "Interval (ms)", yLabel: "Count" });
  counts.forEach((count, ms) => {
    pen.fillStyle = ms < VIOLATION_MS ? BAD : colour;
    pen.fillRect(x(ms), y(count), x(1) - x(0) - 0.4, y(0) - y(count));
  });
}

function listQuality(quality, identity) {
  const rows = {
    "Peak SNR": quality.snr_peak.toFixed(1),
    "Energy / Mahalanobis": `${quality.snr_energy.toFixed(1)} / ${quality.snr_mahalanobis.toFixed(1)}`,
    "Intervals under 2 ms": percent(quality.refractory_violations),
    "Nearest unit": quality.nearest_unit === null ? "none" : `${quality.nearest_unit} (${quality.separation.toFixed(0)} σ away)`,
    "Est. missed": percent(quality.miss_rate),
    "Est. false": percent(quality.false_rate),
  };
  if (identity) rows["Same neuron as before"] = identity;
  const cell = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  byId("quality").replaceChildren(...Object.entries(rows).flatMap(([name, value]) => [cell("dt", name), cell("dd", value)]));
}

export function drawDetail({ detail: unit, units, probe, amplitudeUnit, endpoint, pair, live, untrusted }) {
  byId("detail").hidden = !unit;
  byId("no-detail").hidden = Boolean(unit);
  if (!unit) return;
  const listed = units.find((each) => each.id === unit.id), colour = listed?.colour ?? DIM;
  const where = endpoint === "tcp://127.0.0.1:5570" ? "" : `${JSON.stringify(endpoint)}, `;
  const snippet = `for spike in rtsort.subscribe(${where}units=[${unit.id}]):\n    print(spike)`;
  byId("swatch").style.background = colour;
  byId("title").textContent = `Unit ${unit.id}${unit.name && ` · ${unit.name}`}`;
  const isUntrusted = live && untrusted?.units.includes(unit.id);
  byId("verdict").textContent = byId("verdict").dataset.verdict = isUntrusted ? "untrusted" : listed?.verdict ?? unit.quality.verdict;
  if (byId("snippet").textContent !== snippet) byId("snippet").textContent = snippet;
  byId("mute").textContent = unit.muted ? "Unmute" : "Mute";
  byId("alone").hidden = Boolean(pair);
  if (pair) return;
  listQuality(unit.quality, listed?.identity);
  drawTemplate(byId("template"), unit, colour, probe, amplitudeUnit);
  drawIntervals(byId("intervals"), unit.intervals, colour);
  drawTrend(byId("amplitude"), unit.trend, 1, 0.4 * Math.abs(unit.amplitude), `Peak (${amplitudeUnit})`, colour);
  drawTrend(byId("depth"), unit.trend, 2, 20, "y (µm)", colour);
}
