// Which units the list and the raster show, and in what order.
import { byId } from "./dom.js";
import { VERDICTS } from "./glossary.js";

const VERDICT_ORDER = Object.keys(VERDICTS);
const FILTERS = ["only-verdict", "least-rate", "least-snr", "lowest-depth", "highest-depth"];
const sorting = { by: "depth", isReversed: false };

/** Over the last minute. The rate of the moment would shuffle the rows twice a second. */
export function meanRate(view, unit) {
  const history = view.rates.get(unit.id) ?? [];
  return history.reduce((sum, rate) => sum + rate, 0) / (history.length || 1);
}

/** The smallest comes first. */
const KEYS = {
  id: (view, unit) => unit.id,
  verdict: (view, unit) => VERDICT_ORDER.indexOf(unit.verdict),
  rate: (view, unit) => -meanRate(view, unit),
  snr: (view, unit) => -unit.snr_peak,
  depth: (view, unit) => -unit.position_um[1],
};

const bound = (id, otherwise) => (byId(id).value === "" ? otherwise : Number(byId(id).value));

export const usesMeanRate = () => sorting.by === "rate" || byId("least-rate").value !== "";

function passes(view, unit) {
  const verdict = byId("only-verdict").value;
  const depth = Math.round(unit.position_um[1]);
  return (verdict === "" || unit.verdict === verdict)
    && meanRate(view, unit) >= bound("least-rate", 0)
    && unit.snr_peak >= bound("least-snr", 0)
    && depth >= bound("lowest-depth", -Infinity)
    && depth <= bound("highest-depth", Infinity);
}

/** With `holdsStill`, the rows that are shown keep their places, so that none moves away under the pointer. */
export function arrange(view, holdsStill) {
  const key = KEYS[sorting.by];
  const direction = sorting.isReversed ? -1 : 1;
  const wanted = view.units.filter((unit) => passes(view, unit));
  wanted.sort((a, b) => direction * (key(view, a) - key(view, b)));
  if (!holdsStill) return wanted;
  const present = new Map(view.units.map((unit) => [unit.id, unit]));
  const staying = view.listed.map((unit) => present.get(unit.id)).filter(Boolean);
  return [...new Set([...staying, ...wanted])];
}

export function onArrangement(changed) {
  const heads = [...byId("unit-heads").querySelectorAll("button")];
  for (const head of heads) {
    head.onclick = () => {
      sorting.isReversed = sorting.by === head.dataset.sort && !sorting.isReversed;
      sorting.by = head.dataset.sort;
      for (const other of heads) delete other.dataset.order;
      const isFalling = ["rate", "snr", "depth"].includes(sorting.by) !== sorting.isReversed;
      head.dataset.order = isFalling ? "descending" : "ascending";
      changed();
    };
  }
  for (const id of FILTERS) byId(id).oninput = changed;
  byId("show-all").onclick = () => {
    for (const id of FILTERS) byId(id).value = "";
    changed();
  };
}
