// One panel at a time can fill the window. The header and its warnings stay in sight.
const buttons = [...document.querySelectorAll("button.fill")];

function fillWith(panel) {
  document.body.classList.toggle("filled", Boolean(panel));
  for (const button of buttons) {
    const isFilling = button.closest("section") === panel;
    button.closest("section").classList.toggle("filling", isFilling);
    button.textContent = isFilling ? "Back" : "Enlarge";
    button.title = isFilling ? "Show all panels again (Esc)" : "Fill the window with this panel";
  }
}

/** For a panel that has nothing left to show, and so no button to go back with. */
export function leaveFilling(panel) {
  if (panel.classList.contains("filling")) fillWith(null);
}

export function onFilling(changed) {
  fillWith(null);
  for (const button of buttons) {
    button.onclick = () => {
      const panel = button.closest("section");
      fillWith(panel.classList.contains("filling") ? null : panel);
      changed();
    };
  }
  document.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    fillWith(null);
    changed();
  });
}
