// The state, the figures and the log. Text from outside only ever becomes textContent.
import { byId, setText } from "./dom.js";

const percent = (share) => `${(100 * share).toFixed(0)} %`;

function banner({ state, status, endpoint, silent_s, lost }) {
  if (state === "offline") return "The monitor does not answer. Start `rtsort monitor` again, and this page will reconnect.";
  if (state === "absent") return `No daemon has been heard at ${endpoint}. Start one with \`rtsort run SOURCE\` or \`rtsort demo\`.`;
  if (state === "gone") return `The daemon has been silent for ${silent_s.toFixed(0)} s. No spikes are being sorted. The units shown are its last.`;
  if (state === "source_lost") return "The source has stopped. The daemon keeps its units, and goes on when the source is back.";
  if (state === "waiting") return `The daemon is waiting for ${status.source}. Start the stream, or check its name with \`rtsort check\`.`;
  if (state === "finished") return "The run has finished.";
  if (status.behind) return `Sorting is ${status.lag_ms.toFixed(0)} ms behind the source.`;
  if (status.counters.spikes_not_stored) return `${status.counters.spikes_not_stored} spikes could not be stored. Check the disk.`;
  return lost ? `The monitor itself has missed ${lost} messages, so its raster and histograms have holes.` : (status.interference ?? []).join(" ");
}

/** It has a place of its own, so that no other banner can hide it. What does not fit is in its tooltip. */
function showUntrusted({ live, untrusted }) {
  const box = byId("untrusted");
  box.hidden = !(live && untrusted);
  if (box.hidden) return;
  const words = `Do not trust ${untrusted.words}`;
  setText(byId("untrusted-words"), words);
  setText(byId("untrusted-messages"), untrusted.messages.join(" "));
  box.title = [words, ...untrusted.messages].join("\n");
}

function asClock(seconds) {
  const twoDigits = (value) => String(Math.floor(value)).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${twoDigits(seconds / 60 % 60)}:${twoDigits(seconds % 60)}`;
}

/** `storing` is that of the status. Daemons of older releases do not send it. */
function showStoring(storing) {
  let words = "–";
  let meaning = "Whether spikes and signal are being written to disk";
  if (storing?.failing) {
    words = "failing";
    meaning = "Spikes or signal that should be stored are not reaching the disk. The events say why.";
  } else if (storing?.signal) {
    words = "spikes, signal";
    meaning = "Spikes, events, the model and the raw signal are being written to the run folder.";
  } else if (storing?.spikes) {
    words = "spikes only";
    meaning = "Spikes, events and the model are being written to the run folder. The signal is not: that takes --keep-signal.";
  } else if (storing) {
    words = "nothing";
    meaning = "Nothing is being written to disk. That takes --out or --runs, and a source that has connected.";
  }
  setText(byId("storing"), words);
  byId("storing").className = { failing: "alarm", nothing: "strained" }[words] ?? "";
  byId("storing-tile").title = meaning;
}

export function showHeader(view) {
  const { state, status, live } = view, latency = live && status.latency_ms;
  const sortedHz = live && status.rates_hz.reduce((a, b) => a + b, 0);
  const extra = state === "learning" ? ` ${percent(status.progress)}` : live && status.frozen ? ", frozen" : "";
  byId("state").dataset.state = state;
  byId("state").textContent = view.words + extra;
  document.title = `${live && view.untrusted ? "untrusted sites" : view.words} · rtsort`;
  showUntrusted(view);
  document.body.classList.toggle("stale", !live);
  byId("source").textContent = byId("source").title = status.source ?? "";
  byId("stream-rate").textContent = live && status.timing ? `${status.timing.rate_hz.toFixed(1)} Hz by ${status.timing.times_from}` : "";
  byId("progress").value = state === "learning" ? status.progress : 0;
  const isRunning = !["absent", "gone", "offline", "finished"].includes(state);
  showStoring(isRunning ? status.storing : undefined);
  const figures = {
    elapsed: isRunning && status.elapsed_s !== undefined && asClock(status.elapsed_s),
    "n-units": live && String(status.unit_ids.length),
    latency: latency && `${latency.total.p50.toFixed(2)} / ${latency.total.p99.toFixed(1)} ms`,
    timing: live && status.timing && `${status.timing.uncertainty_ms.toFixed(2)} ms`,
    load: live && percent(status.load),
    unsorted: live && percent(status.unsorted_rate_hz / (sortedHz + status.unsorted_rate_hz || 1)),
    gaps: live && String(status.counters.gaps),
    artefacts: live && String(status.counters.artefacts),
  };
  for (const [id, text] of Object.entries(figures)) byId(id).textContent = text || "–";
  const latencyParts = latency ? ["look_ahead", "waiting", "compute"].map((part) => `${part.replace("_", "-")} ${latency[part].p50.toFixed(2)} ms`).join(", ") : "";
  byId("latency-tile").title = `The time from a spike's peak to its publication: the median, and the 99th percentile.\n${latencyParts}`;
  byId("timing-tile").title = `The uncertainty of a spike's time.\n${(live && status.timing?.message) || ""}`;
  byId("timing").classList.toggle("alarm", Boolean(live && status.timing?.uncertainty_ms > 1));
  byId("gaps").classList.toggle("alarm", Boolean(live && status.counters.gaps));
  byId("load").classList.toggle("alarm", Boolean(live && status.load > 0.8));
  byId("load").classList.toggle("strained", Boolean(live && (status.overloaded || status.learner_leaves_out?.length)));
  if (live && status.overloaded) byId("load").title = "The bound on work was just reached, so small or overlapping spikes may be missing.";
  else if (live && status.learner_leaves_out?.length) byId("load").title = `The learner is short of time, and puts off its ${status.learner_leaves_out.join(" and ")}.`;
  else byId("load").removeAttribute("title");
  byId("banner").hidden = !(byId("banner").textContent = banner(view));
  byId("freeze").textContent = status.frozen ? "Resume" : "Freeze";
  byId("freeze").ariaPressed = String(Boolean(live && status.frozen));
  for (const control of document.querySelectorAll("nav button, #actions > *")) control.disabled = !live && state !== "source_lost";
}

export function showEvents(events) {
  byId("events").replaceChildren(...events.toReversed().map((event) => {
    const item = document.createElement("li"), time = document.createElement("time");
    time.textContent = new Date(1000 * event.heard).toLocaleTimeString([], { hour12: false });
    item.append(time, event.message + (event.count > 1 ? ` (${event.count} in a row)` : ""));
    item.classList.toggle("trouble", event.trouble);
    return item;
  }));
}
