// The selected unit.
import { byId, element, setText } from "./dom.js";
import { leaveFilling } from "./filling.js";
import { FIGURES, VERDICTS } from "./glossary.js";
import { BAD, DIM, TEXT, axes, drawTrend, fresh, label, line, notice, round } from "./plot.js";

const SITES = 6, SHOWN_MS = 2.6, VIOLATION_MS = 2;
const percent = (share) => `${(100 * share).toFixed(1)} %`;

function drawTemplate(canvas, unit, colour, probe, amplitudeUnit) {
  const { pen, width, height } = fresh(canvas), place = (site) => probe.positions_um[probe.channels.indexOf(site)];
  const sites = unit.sites.slice(0, SITES).sort((a, b) => place(b)[1] - place(a)[1] || place(a)[0] - place(b)[0]);
  const columns = Math.min(sites.length, sites.length === 4 ? 2 : 3), rows = Math.ceil(sites.length / columns);
  const cell = { width: width / columns, height: (height - 34) / rows }, count = Math.round(SHOWN_MS / unit.sample_ms);
  const all = [...unit.template, ...unit.unfiltered ?? []].flat(), low = Math.min(...all), high = Math.max(...all);
  const gain = 0.78 * cell.height / (high - low), perMs = (cell.width - 12) / SHOWN_MS;
  sites.forEach((site, k) => {
    const left = k % columns * cell.width, top = Math.floor(k / columns) * cell.height;
    const x = (t) => left + 4 + t * unit.sample_ms * perMs, y = (wave) => (t) => top + 0.14 * cell.height + (high - wave[t]) * gain;
    for (const spike of unit.waveforms) if (spike[site]) line(pen, spike[site].length, x, y(spike[site]), "#929ca945");
    line(pen, count, x, y(unit.template[unit.sites.indexOf(site)]), colour, 2);
    if (unit.unfiltered) line(pen, count, x, y(unit.unfiltered[unit.sites.indexOf(site)]), TEXT, 1.2);
    label(pen, `ch ${site}`, left + 4, top + 6, "left");
  });
  const bar = round(32 / gain), base = height - 2;
  line(pen, 3, (k) => 6 + (k === 2) * perMs, (k) => base - (k === 0) * bar * gain, TEXT, 1.5);
  label(pen, `${bar} ${amplitudeUnit}, 1 ms`, 12, base - 9, "left");
  const legend = [[`${unit.waveforms.length} spikes`, DIM], ["template", colour]];
  if (unit.unfiltered) legend.push(["unfiltered", TEXT]);
  let right = width - 4;
  for (const [name, ink] of legend.toReversed()) {
    label(pen, name, right, base - 9, "right", ink);
    right -= pen.measureText(name).width + 10;
  }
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
  const nearest = quality.nearest_unit === null ? "none" : `${quality.nearest_unit} (${quality.separation.toFixed(0)} SD away)`;
  const rows = [
    ["Peak SNR", `${quality.snr_peak.toFixed(1)} SD`, FIGURES.snr_peak],
    ["Energy / Mahalanobis", `${quality.snr_energy.toFixed(1)} / ${quality.snr_mahalanobis.toFixed(1)} SD`, FIGURES.snr_whole],
    ["Intervals under 2 ms", percent(quality.refractory_violations), FIGURES.refractory_violations],
    ["Nearest unit", nearest, FIGURES.separation],
    ["Est. missed", percent(quality.miss_rate), FIGURES.miss_rate],
    ["Est. false", percent(quality.false_rate), FIGURES.false_rate],
  ];
  if (identity) rows.push(["Same neuron as before", identity, FIGURES.identity]);
  const list = byId("quality");
  // The cells are kept between updates, or an explanation would vanish while it is being read.
  if (list.children.length !== 2 * rows.length) list.replaceChildren(...rows.flatMap(() => [element("dt"), element("dd")]));
  rows.forEach(([name, value, meaning], row) => {
    [name, value].forEach((text, column) => {
      const cell = list.children[2 * row + column];
      setText(cell, text);
      cell.title = meaning;
    });
  });
}

/** The heading and the controls follow the selection at once. The plots are hidden until they are the selected unit's. */
export function drawDetail(view) {
  const { detail, units, selected, probe, amplitudeUnit, endpoint, pair, live, untrusted } = view;
  const unit = units.find((each) => each.id === selected);
  byId("detail").hidden = !unit;
  byId("no-detail").hidden = Boolean(unit);
  if (!unit) {
    leaveFilling(byId("detail-panel"));
    const gone = selected === undefined ? "" : `Unit ${selected} is no longer in use. `;
    return setText(byId("no-detail"), gone + (units.length ? "Select a unit in the list, on the probe or in the raster." : "There is no unit to show."));
  }
  const where = endpoint === "tcp://127.0.0.1:5570" ? "" : `${JSON.stringify(endpoint)}, `;
  const verdict = live && untrusted?.units.includes(unit.id) ? "untrusted" : unit.verdict;
  byId("swatch").style.background = unit.colour;
  byId("title").title = `Unit ${unit.id}${unit.name && ` · ${unit.name}`}`;
  setText(byId("title"), byId("title").title);
  setText(byId("verdict"), verdict);
  byId("verdict").dataset.verdict = verdict;
  byId("verdict").title = VERDICTS[verdict];
  setText(byId("snippet"), `for spike in rtsort.subscribe(${where}units=[${unit.id}]):\n    print(spike)`);
  setText(byId("mute"), unit.muted ? "Unmute" : "Mute");
  const isWaiting = detail?.id !== selected;
  byId("detail").classList.toggle("waiting", isWaiting);
  byId("alone").hidden = Boolean(pair);
  if (pair || isWaiting) return;
  listQuality(detail.quality, unit.identity);
  drawTemplate(byId("template"), detail, unit.colour, probe, amplitudeUnit);
  drawIntervals(byId("intervals"), detail.intervals, unit.colour);
  drawTrend(byId("amplitude"), detail.trend, 1, 0.4 * Math.abs(detail.amplitude), `Peak (${amplitudeUnit})`, unit.colour);
  drawTrend(byId("depth"), detail.trend, 2, 20, "y (µm)", unit.colour);
}
