// What has become of the units of a loaded model, or of those before a jump. A click on the line lists them.
import { byId, element, setText } from "./dom.js";

export function showCarryOver({ live, carry_over: account }) {
  const box = byId("carry-over");
  box.hidden = !(live && account);
  if (box.hidden) return;
  box.classList.toggle("trouble", account.trouble);
  box.classList.toggle("afresh", account.fit === "refused" && account.new.length > 0);  // The units shown are sound.
  byId("carry-over-fit").role = account.trouble ? "alert" : null;
  setText(byId("carry-over-fit"), account.words);
  setText(byId("carry-over-counts"), account.counts);
  setText(byId("carry-over-meaning"), account.meaning);
  byId("carry-over-line").title = `${account.words}\n${account.counts}`;
  const list = byId("carry-over-groups"), listed = JSON.stringify(account.groups);
  if (list.dataset.listed === listed) return;  // Ids that are being selected, to be copied, stay selected.
  list.dataset.listed = listed;
  list.replaceChildren(...account.groups.flatMap(([name, units]) => [element("dt", name), element("dd", units)]));
}
