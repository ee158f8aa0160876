// Which units respond to the chosen label, and how the selected one does.
import { byId, element, fillMenu, setText } from "./dom.js";
import { leaveFilling } from "./filling.js";
import { DIM, TEXT, axes, notice } from "./plot.js";
import { drawWaveforms } from "./waveforms.js";

const EVOKED_SITES = 3;
const N_COLUMNS = 6;
const NOTHING = "–";
const rows = new Map();

function milliseconds(value) {
  if (value === null) return NOTHING;
  return value.toFixed(value < 10 ? 1 : 0);
}

function cellsOf(response) {
  const change = response.extra_spikes;
  const sign = change < 0 ? "−" : "+";
  return [
    String(response.unit),
    sign + Math.abs(change).toFixed(Math.abs(change) < 10 ? 2 : 0),
    milliseconds(response.latency_ms),
    milliseconds(response.jitter_ms),
    response.reliability === null ? NOTHING : `${Math.round(100 * response.reliability)} %`,
    response.p < 0.001 ? "<.001" : response.p.toFixed(response.p < 0.1 ? 3 : 2).replace(/^0/, ""),
  ];
}

function newRow(unit) {
  const row = element("tr");
  row.dataset.unit = unit;
  for (let column = 0; column < N_COLUMNS; column++) row.append(element("td"));
  return row;
}

/** Rows are kept between updates, so that a click is not lost to one. */
function listResponses(responses, colours, selected) {
  const body = byId("responders");
  const wanted = new Set(responses.map((response) => response.unit));
  for (const [unit, row] of rows) {
    if (wanted.has(unit)) continue;
    row.remove();
    rows.delete(unit);
  }
  responses.forEach((response, place) => {
    if (!rows.has(response.unit)) rows.set(response.unit, newRow(response.unit));
    const row = rows.get(response.unit);
    cellsOf(response).forEach((text, column) => setText(row.children[column], text));
    row.firstChild.style.color = colours.get(response.unit) ?? DIM;
    row.classList.toggle("responds", response.responds);
    row.classList.toggle("selected", response.unit === selected);
    if (body.children[place] !== row) body.insertBefore(row, body.children[place] ?? null);
  });
}

function markOnset({ pen, box, x }) {
  pen.fillStyle = `${TEXT}70`;
  pen.fillRect(x(0) - 0.5, box.top, 1, box.bottom - box.top);
}

function drawTrials(canvas, shown, colour) {
  const nTrials = shown.trials_ms.length;
  const yRange = [shown.first_trial - 0.5, shown.first_trial + nTrials - 0.5];
  const plot = axes(canvas, { xRange: shown.window_ms, yRange, yLabel: "Trial", wholeTicks: true });
  const { pen, x, y } = plot;
  const mark = Math.max(1.5, Math.min(0.8 * (y(0) - y(1)), 8));
  markOnset(plot);
  pen.fillStyle = colour;
  shown.trials_ms.forEach((times, trial) => {
    for (const time of times) pen.fillRect(x(time) - 0.7, y(shown.first_trial + trial) - mark / 2, 1.4, mark);
  });
}

function drawPsth(canvas, shown, colour) {
  const [startMs, stopMs] = shown.window_ms;
  const binMs = (stopMs - startMs) / shown.rates_hz.length;
  const yRange = [0, Math.max(...shown.rates_hz, 4)];
  const plot = axes(canvas, { xRange: shown.window_ms, yRange, xLabel: `Unit ${shown.unit}, from the marker (ms)`, yLabel: "Rate (Hz)" });
  const { pen, x, y } = plot;
  markOnset(plot);
  pen.fillStyle = colour;
  shown.rates_hz.forEach((rate, bin) => pen.fillRect(x(startMs + bin * binMs), y(rate), x(binMs) - x(0), y(0) - y(rate)));
}

function drawEvoked(evoked, colour, { detail, probe, amplitudeUnit }) {
  const sites = evoked.sites.slice(0, EVOKED_SITES);
  const layers = [
    { name: `${evoked.n_spontaneous} spontaneous`, sites, rows: evoked.spontaneous, colour },
    { name: `${evoked.n_evoked} evoked`, sites, rows: evoked.evoked, colour: TEXT },
  ];
  setText(byId("evoked-note"), `r = ${evoked.correlation.toFixed(2)}`);
  drawWaveforms(byId("evoked"), sites, layers, detail.sample_ms, probe, amplitudeUnit);
}

function summary({ n_trials: nTrials, units }) {
  if (!nTrials) return "waiting for a whole trial";
  const trials = `${nTrials} ${nTrials === 1 ? "trial" : "trials"}`;
  if (!units.length) return trials;
  const nResponding = units.filter((unit) => unit.responds).length;
  return `${trials} · ${nResponding} of ${units.length} respond`;
}

/** What the figures leave out, or nothing if they are complete. */
function whatIsLeftOut({ n_unmeasured: nUnmeasured, n_outdated: nOutdated, n_forgotten: nForgotten }) {
  const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
  const parts = [];
  if (nUnmeasured) parts.push(`${counted(nUnmeasured, "unit")} not measured yet`);
  if (nOutdated) parts.push(`${counted(nOutdated, "unit")} without the latest trials`);
  if (nForgotten) parts.push(`${counted(nForgotten, "earlier marker")} left out`);
  return parts.length ? `Partly computed: ${parts.join(", ")}.` : "";
}

/** Makes room for the panel, or takes it away. This comes before any drawing, since it resizes the other plots. */
export function placeResponses({ responses }) {
  byId("responses-panel").hidden = !responses;
  if (!responses) leaveFilling(byId("responses-panel"));
  document.body.classList.toggle("with-responses", Boolean(responses));
}

export function drawResponses(view) {
  const { responses, units, selected, detail } = view;
  if (!responses) return;
  const colours = new Map(units.map((unit) => [unit.id, unit.colour]));
  fillMenu(byId("label"), responses.labels.map((listed) => [listed.number, listed.label]));
  if (document.activeElement !== byId("label")) byId("label").value = responses.number;
  fillMenu(byId("window"), responses.windows_ms.map((ms) => [ms, `${ms} ms`]));
  if (document.activeElement !== byId("window")) byId("window").value = responses.window_ms;
  setText(byId("responses-note"), summary(responses));
  setText(byId("responses-partial"), whatIsLeftOut(responses));
  listResponses(responses.units, colours, selected);
  const shown = responses.selected;
  const colour = colours.get(shown?.unit) ?? DIM;
  const evoked = detail && shown?.evoked;
  byId("evoked-box").hidden = !evoked;
  byId("psth").hidden = !shown;
  if (!shown) return notice(byId("trials"), units.length ? "Nothing for this unit yet" : "No units yet");
  drawTrials(byId("trials"), shown, colour);
  drawPsth(byId("psth"), shown, colour);
  if (evoked) drawEvoked(evoked, colour, view);
}
