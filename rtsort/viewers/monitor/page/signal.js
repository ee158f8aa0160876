// The filtered signal, with its gain, time base, pause and choice of channels.
import { byId, setText } from "./dom.js";
import { BAD, DIM, TEXT, axes, label, line, notice, round } from "./plot.js";

const NEAR_CHANNELS = 16;
const TRACE = "#66717f";
const SPIKE_REACH_MS = 0.6;
const STEPS_PER_ROW = 24;
const TALLEST_ROW_PX = 40;
const LABEL_PX = 10;
const BAR_PX = 30;

/** Indices into the probe, from the top down: all of them, or those around the selected unit. */
function shownSites(probe, channel) {
  const order = probe.channels.map((_, k) => k);
  order.sort((a, b) => probe.shanks[a] - probe.shanks[b] || probe.positions_um[b][1] - probe.positions_um[a][1]);
  if (byId("all-channels").checked) return order;
  const centre = order.findIndex((k) => probe.channels[k] === channel);
  const first = Math.max(0, Math.min(centre - NEAR_CHANNELS / 2, order.length - NEAR_CHANNELS));
  return order.slice(first, first + NEAR_CHANNELS);
}

/** Returns a caption. */
function drawTraces(canvas, traces, { probe, units, selected, amplitudeUnit }) {
  const values = Int8Array.from(atob(traces.values), (character) => character.charCodeAt(0));
  const length = values.length / traces.n_channels;
  const unitsById = new Map(units.map((unit) => [unit.id, unit]));
  const rows = shownSites(probe, unitsById.get(selected)?.channel);
  const ms = 1000 / traces.rate_hz;
  const nShown = Math.min(length, Math.round(Number(byId("time-base").value) / ms));
  const first = Math.round((length - nShown) * Number(byId("time-offset").value));
  const stop = first + nShown;
  const ranges = { xRange: [first * ms, stop * ms], yRange: [rows.length + 0.5, -0.5] };
  const { pen, box, x, y } = axes(canvas, { ...ranges, xLabel: "Time (ms)", yLabel: "Channel", yTicks: false });
  const pitch = y(1) - y(0);
  const gain = Number(byId("gain").value) * Math.min(pitch, TALLEST_ROW_PX) / STEPS_PER_ROW;
  const reach = Math.round(SPIKE_REACH_MS / ms);
  const labelEvery = Math.ceil(LABEL_PX / pitch);
  rows.forEach((k, row) => {
    if (row % labelEvery === 0) label(pen, probe.channels[k], box.left - 4, y(row + 0.5), "right", probe.faults[k] ? BAD : DIM);
  });
  pen.save();
  pen.beginPath();
  pen.rect(box.left, 0, box.right - box.left, box.bottom);
  pen.clip();
  rows.forEach((k, row) => {
    if (probe.faults[k]) return label(pen, probe.faults[k], box.left + 6, y(row + 0.5), "left", BAD);
    const channel = probe.channels[k];
    const across = (t) => x(t * ms);
    const down = (t) => y(row + 0.5) - gain * values[k * length + t];
    line(pen, stop, across, down, TRACE, 0.8, first);
    traces.spike_column.forEach((at, spike) => {
      const unit = unitsById.get(traces.spike_unit[spike]);
      const isOnChannel = unit ? unit.sites.includes(channel) : traces.spike_channel[spike] === channel;
      if (isOnChannel) line(pen, Math.min(stop, at + 2 * reach), across, down, unit?.colour ?? TEXT, 1.6, Math.max(first, at - reach));
    });
  });
  pen.restore();
  const bar = round(BAR_PX / gain * traces.step);
  line(pen, 2, () => box.right + 3, (k) => box.bottom - k * bar / traces.step * gain, TEXT, 2);
  return `${rows.length} of ${probe.channels.length} channels · bar ${bar} ${amplitudeUnit}`;
}

export function drawSignal(view) {
  const traces = view.pausedTraces ?? (view.live ? view.traces : undefined);
  const canShow = Boolean(traces) && traces.n_channels === view.probe?.channels.length;
  byId("pause").ariaPressed = String(Boolean(view.pausedTraces));
  byId("pause").disabled = !canShow && !view.pausedTraces;
  byId("time-offset").disabled = byId("time-base").selectedIndex === 0;
  if (!canShow) notice(byId("traces"), "No signal to show");
  const caption = canShow ? drawTraces(byId("traces"), traces, view) : "";
  setText(byId("traces-note"), view.pausedTraces ? `paused · ${caption}` : caption);
}

/** `currentView` gives the view, which is replaced when another daemon is chosen. */
export function onSignalControls(currentView) {
  for (const id of ["gain", "time-base", "time-offset", "all-channels"]) byId(id).oninput = () => drawSignal(currentView());
  byId("pause").onclick = () => {
    const view = currentView();
    view.pausedTraces = view.pausedTraces ? undefined : view.traces;
    drawSignal(view);
  };
}
