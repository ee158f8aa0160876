// Polls the monitor, keeps what the page shows, and sends commands.
import { arrange, onArrangement } from "./arrangement.js";
import { showCarryOver } from "./carry_over.js";
import { drawDetail } from "./detail.js";
import { byId } from "./dom.js";
import { onFilling } from "./filling.js";
import { FIGURES } from "./glossary.js";
import { showEvents, showHeader } from "./header.js";
import { HISTORY_POINTS, listUnits, reveal, showRates } from "./list.js";
import { isListening, listenTo, playNews, showListening } from "./listening.js";
import { RASTER_S, drawProbe, drawRaster, drawShift } from "./overview.js";
import { drawPair, isPairChosen, showPairing } from "./pair.js";
import { drawResponses, placeResponses } from "./responses.js";
import { drawSignal, onSignalControls } from "./signal.js";

const LIKELIEST = -1;
const POLL_MS = 100, HIDDEN_POLL_MS = 5000, PATIENCE_MS = 2500, TOAST_MS = 5000;
const blank = (daemon) => ({ daemon, seen: {}, state: "absent", status: {}, units: [], listed: [], rates: new Map(), spikes: [] });
let view = blank(0), toastTimer;
const pickers = {};

function take(news) {
  if (view.run !== news.run && Object.keys(view.seen).length) return void (view = blank(view.daemon));
  const { rates, spikes, events, daemons, amplitude_unit: amplitudeUnit = view.amplitudeUnit, ...rest } = news;
  const changed = view.state !== news.state;
  Object.assign(view, rest, { amplitudeUnit });
  view.spikes = view.spikes.concat(spikes).filter(([time]) => time > news.now - RASTER_S);
  if (rates) {
    view.rates = new Map(Object.entries(rates).map(([id, history]) => [Number(id), history]));
  } else if (news.status?.unit_ids) {
    const { unit_ids, rates_hz } = news.status;
    view.rates = new Map(unit_ids.map((id, k) => [id, [...view.rates.get(id) ?? [], rates_hz[k]].slice(-HISTORY_POINTS)]));
  }
  if (events) showEvents(events);
  if (news.units || news.status || changed) relist(byId("units").matches(":hover"));
  // Only the first selection is made for the user. After that, a click meant for a unit that has gone must hit no other.
  view.selected ??= view.listed[0]?.id;
  playNews(view, news);
  listDaemons(daemons);
  draw(changed || "status" in news || "units" in news || !view.live, changed || "traces" in news);
}

function relist(holdsStill) {
  view.listed = arrange(view, holdsStill);
  listUnits(view);
}

function draw(slow = true, traces = true) {
  if (!view.words) return;
  if (slow) {  // The banners come first, since the plots take the room that they leave.
    showHeader(view);
    showCarryOver(view);
  }
  placeResponses(view);
  pickers.raster = drawRaster(byId("raster"), view);
  if (traces || slow) drawSignal(view);
  if (!slow) return;
  showListening(view);
  showRates(view);
  drawShift(view);
  pickers.probe = drawProbe(byId("probe"), view);
  showPairing(view);
  drawDetail(view);
  drawPair(view);
  drawResponses(view);
}

function listDaemons(daemons) {
  const menu = byId("daemons");
  menu.hidden = daemons.length < 2;
  daemons.forEach((daemon, k) => {
    const option = menu.options[k] ?? menu.appendChild(new Option("", k)), text = `${k}: ${daemon.endpoint} (${daemon.state})`;
    if (option.text !== text) option.text = text;
  });
}

function select(id) {
  if (id === undefined || id === view.selected) return;
  view.selected = id;
  if (view.partner !== undefined) view.partner = LIKELIEST;
  byId("name").value = "";
  byId("merge").blur();  // A menu that has the focus is not refilled.
  byId("partner").blur();
  reveal(id);
  draw();
}

/** What the user has chosen to see, as the monitor's query names it. */
function choices() {
  const all = { unit: view.selected, partner: view.partner, label: view.label, window_ms: view.windowMs, listen: view.heardChannel };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value !== undefined));
}

async function poll() {
  const asked = view;
  const chosen = choices();
  const query = { ...view.seen, ...chosen, daemon: view.daemon };
  if (JSON.stringify(chosen) !== view.shown) delete query.status;  // The reply then holds the unit's detail, whatever else is new.
  let news;
  try {
    news = await (await fetch(`api/news?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    Object.assign(view, { state: "offline", words: "monitor offline", live: false, seen: {}, spikes: [] });
    draw();
  }
  const isUnattended = document.hidden && !isListening(view);
  setTimeout(poll, isUnattended ? HIDDEN_POLL_MS : view.live ? POLL_MS : 4 * POLL_MS);
  if (news && asked === view) {
    view.shown = JSON.stringify(chosen);
    // Once shown, the likeliest partner stays, even if another comes to look more alike.
    if (news.pair && view.shown === JSON.stringify(choices())) view.partner = news.pair.units[1].id;
    take(news);
  }
}

function toast(text) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => { byId("toast").hidden = true; }, TOAST_MS);
}

async function command(name, fields = {}) {
  try {
    const body = JSON.stringify({ command: name, daemon: view.daemon, run: view.run, ...fields });
    const reply = await fetch("api/control", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    if (reply.ok) return reply;
    toast((await reply.json()).error);
  } catch {
    toast("The monitor does not answer.");
  }
}

async function merge(unit, into) {
  if (!confirm(`Label unit ${unit}'s spikes as unit ${into}? This cannot be undone.`)) return;
  if (!await command("merge", { unit, into })) return;
  view.partner = undefined;
  select(into);
}

const selectedUnit = () => view.units.find((unit) => unit.id === view.selected);
byId("units").onclick = (event) => select(Number(event.target.closest(".unit")?.dataset.unit ?? view.selected));
byId("units").onscroll = () => showRates(view);
// Wherever the focus is. A menu that is open keeps its keys to itself, and Alt with an arrow still opens one.
document.addEventListener("keydown", (event) => {
  const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (!step || event.altKey) return;
  event.preventDefault();
  const place = view.listed.findIndex((unit) => unit.id === view.selected);
  select(view.listed[place < 0 ? 0 : place + step]?.id);
});
for (const id of ["probe", "raster"]) byId(id).onclick = (event) => select(pickers[id]?.(event.offsetX, event.offsetY));
byId("daemons").onchange = (event) => { view = blank(Number(event.target.value)); };
byId("freeze").onclick = () => command(view.status.frozen ? "resume" : "freeze");
byId("relearn").onclick = () => confirm("Retire every unit and learn afresh? The new units get new ids.") && command("relearn");
byId("mute").onclick = () => command(selectedUnit().muted ? "unmute" : "mute", { unit: view.selected });
byId("drop").onclick = () => {
  const unit = view.selected;
  const question = `Drop unit ${unit}? Its spikes go out unsorted from now on. `
    + "The drop is saved in the model, so it also holds in every later run that starts from this model. Only Relearn undoes it.";
  if (confirm(question)) command("drop", { unit });
};
byId("name").onkeydown = async ({ key, target }) => {
  if (key === "Enter" && await command("name", { unit: view.selected, name: target.value })) target.value = "";
};
byId("merge").onchange = ({ target }) => {
  const into = Number(target.value);
  target.value = "";
  target.blur();
  merge(view.selected, into);
};
byId("merge-pair").onclick = () => isPairChosen(view) && merge(view.selected, view.partner);
byId("compare").onclick = () => {
  view.partner = view.partner === undefined ? LIKELIEST : undefined;
};
byId("partner").onchange = ({ target }) => {
  view.partner = Number(target.value);
  showPairing(view);
};
byId("label").onchange = ({ target }) => {
  view.label = Number(target.value);
};
byId("window").onchange = ({ target }) => {
  view.windowMs = Number(target.value);
};
byId("responders").onclick = (event) => select(Number(event.target.closest("tr")?.dataset.unit ?? view.selected));
byId("listen-unit").onclick = () => listenTo(view, { hearsUnit: !view.hearsUnit });
byId("listen-channel").onchange = ({ target }) => {
  listenTo(view, { heardChannel: target.value === "" ? undefined : Number(target.value) });
};
byId("save").onclick = async () => {
  const reply = await command("save");
  if (!reply) return;
  const href = URL.createObjectURL(await reply.blob());
  Object.assign(document.createElement("a"), { href, download: `model-${view.run}.npz` }).click();
  setTimeout(() => URL.revokeObjectURL(href), TOAST_MS);
};
byId("snippet").onclick = ({ target }) => navigator.clipboard?.writeText(target.textContent).then(() => toast("Copied."));
window.onresize = () => draw();
onFilling(draw);
onSignalControls(() => view);
onArrangement(() => {
  relist(false);
  draw();
});
for (const part of document.querySelectorAll("[data-meaning]")) part.title = FIGURES[part.dataset.meaning];
poll();
