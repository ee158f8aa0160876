// Sorts the table of units, and opens what is clicked or linked to.
const table = document.getElementById("unit-table");

function sortBy(head) {
  const direction = head.ariaSort === "ascending" ? -1 : 1;
  for (const other of head.parentElement.children) other.ariaSort = null;
  head.ariaSort = direction > 0 ? "ascending" : "descending";
  const keyOf = (body) => body.rows[0].cells[head.cellIndex].dataset.key;
  const bodies = [...table.tBodies];
  const known = bodies.filter((body) => keyOf(body) !== undefined);
  const unknown = bodies.filter((body) => keyOf(body) === undefined);
  known.sort((a, b) => direction * (keyOf(a) - keyOf(b)));
  table.append(...known, ...unknown);
}

function reveal(address) {
  const target = document.getElementById(address.slice(1));
  target?.classList.add("open");
  if (target?.id === "events") target.querySelector("details").open = true;
}

document.addEventListener("click", (event) => {
  const head = event.target.closest("#unit-table th");
  const row = event.target.closest("tr.unit");
  const link = event.target.closest("a");
  if (head) {
    sortBy(head);
  } else if (row) {
    event.preventDefault();
    row.parentElement.classList.toggle("open");
  } else if (link) {
    reveal(link.hash);
  }
});
window.addEventListener("hashchange", () => reveal(location.hash));
reveal(location.hash);
