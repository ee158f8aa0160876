// The list of units. Rows are kept between updates, and only those in sight are drawn.
import { meanRate, usesMeanRate } from "./arrangement.js";
import { byId, setText } from "./dom.js";
import { FIGURES, VERDICTS } from "./glossary.js";
import { fresh, line } from "./plot.js";

export const HISTORY_POINTS = 120;
const list = document.getElementById("units"), rows = new Map();

function newRow(id) {
  const row = document.createElement("div");
  Object.assign(row, { className: "unit", role: "option" });
  row.dataset.unit = id;
  for (const className of ["swatch", "label", "tag", "rate", "snr", "depth"]) row.append(Object.assign(document.createElement("span"), { className }));
  row.append(document.createElement("canvas"));
  return row;
}

export function listUnits({ listed: units, units: all, live }) {
  const isFiltered = units.length < all.length;
  setText(byId("units-note"), isFiltered ? `${units.length} of ${all.length}` : "");
  byId("show-all").hidden = !isFiltered;
  byId("no-units").hidden = units.length > 0;
  const whyNone = live ? "No units yet. Spikes go out unsorted until the first is found, usually within ten seconds." : "No units.";
  setText(byId("no-units"), isFiltered ? "No unit passes the filters." : whyNone);
  const wanted = new Set(units.map((unit) => unit.id));
  for (const [id, row] of rows) {
    if (!wanted.has(id)) {
      row.remove();
      rows.delete(id);
    }
  }
  units.forEach((unit, place) => {
    if (!rows.has(unit.id)) rows.set(unit.id, newRow(unit.id));
    const row = rows.get(unit.id), [swatch, label, , , snr, depth] = row.children;
    swatch.style.background = unit.colour;
    label.title = `${unit.id} ${unit.name}`;
    setText(label, label.title);
    setText(snr, unit.snr_peak.toFixed(1));
    setText(depth, String(Math.round(unit.position_um[1])));
    if (list.children[place] !== row) list.insertBefore(row, list.children[place] ?? null);
  });
}

/** A row has room for one word. A unit that is not sure yet is always provisional, so its identity says more. */
function tagOf(unit, isUntrusted, account) {
  if (unit.muted) return "muted";
  if (isUntrusted) return "untrusted";
  if (account?.missing.includes(unit.id)) return "missing";
  if (unit.identity && ["good", "provisional"].includes(unit.verdict)) return `same ${unit.identity}`;
  if (unit.verdict !== "good") return unit.verdict;
  return account?.new.includes(unit.id) ? "new" : "good";
}

export function showRates(view) {
  const { listed: units, rates, live, selected, untrusted, carry_over: account } = view;
  const showsMean = usesMeanRate();
  setText(byId("rate-head"), showsMean ? "Mean" : "Rate");
  const top = list.scrollTop, bottom = top + list.clientHeight, pitch = list.firstChild?.offsetHeight;
  const inSight = units.filter((_, place) => (place + 1) * pitch > top && place * pitch < bottom);
  const pens = inSight.map((unit) => fresh(rows.get(unit.id).lastChild));
  inSight.forEach((unit, k) => {
    const history = live && rates.get(unit.id) || [], { pen, width, height } = pens[k], most = Math.max(1, ...history);
    const x = (n) => width * (1 - (history.length - 1 - n) / HISTORY_POINTS);
    line(pen, history.length, x, (n) => height - 1 - (height - 2) * history[n] / most, unit.colour, 1.2);
  });
  for (const unit of units) {
    const row = rows.get(unit.id), latest = live ? rates.get(unit.id)?.at(-1) : undefined;
    setText(row.children[3], latest === undefined ? "–" : `${(showsMean ? meanRate(view, unit) : latest).toFixed(1)} Hz`);
    const isUntrusted = Boolean(live && untrusted?.units.includes(unit.id));
    row.classList.toggle("untrusted", isUntrusted);
    const tag = row.children[2];
    setText(tag, tagOf(unit, isUntrusted, account));
    tag.classList.toggle("plain", unit.verdict === "good" && !unit.muted && !isUntrusted);
    tag.title = VERDICTS[tag.textContent] ?? FIGURES.identity;
    row.ariaSelected = String(unit.id === selected);
  }
}

export const reveal = (id) => rows.get(id)?.scrollIntoView({ block: "nearest" });
