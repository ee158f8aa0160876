// Canvas helpers: sizing, scales and labelled axes.
export const DIM = "#929ca9", LINE = "#2a323d", BAD = "#ff7066", TEXT = "#dde3ea";

/** Clears a canvas, fits it to its box, and returns its context in CSS pixels. */
export function fresh(canvas) {
  const ratio = window.devicePixelRatio, width = canvas.clientWidth, height = canvas.clientHeight;
  const wide = Math.round(width * ratio), high = Math.round(height * ratio);
  if (canvas.width !== wide || canvas.height !== high) Object.assign(canvas, { width: wide, height: high });
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "10px system-ui, sans-serif";
  return { pen, width, height };
}

export function label(pen, text, x, y, align = "center", colour = DIM) {
  Object.assign(pen, { fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

export function notice(canvas, text) {
  const { pen, width, height } = fresh(canvas);
  pen.font = "12px system-ui, sans-serif";
  label(pen, text, width / 2, height / 2);
}

/** A line through `count` points. */
export function line(pen, count, x, y, colour, thickness = 1, first = 0) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: thickness, lineJoin: "round" });
  pen.beginPath();
  for (let k = first; k < count; k++) pen.lineTo(x(k), y(k));
  pen.stroke();
}

/** The largest of 1, 2 or 5 times a power of ten that is at most `value`. */
export function round(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return Number((power * [5, 2, 1].find((step) => step * power <= value * 1.0001)).toPrecision(1));
}

function ticks([low, high], count, fewest) {
  const step = round(2 * (high - low) / Math.max(count, fewest)), values = [];
  for (let k = Math.ceil(low / step); k * step <= high + step * 1e-6; k++) values.push(Number((k * step).toPrecision(8)));
  return values;
}

/** Draws axes on a cleared canvas. Returns the pen, the plot's box, and the two scales. */
export function axes(canvas, { xRange, yRange, xLabel, yLabel, yTicks = true, top = 5, wholeTicks = false }) {
  const { pen, width, height } = fresh(canvas), box = { left: 42, right: width - 8, top, bottom: height - (xLabel ? 26 : 6) };
  const x = (value) => box.left + (value - xRange[0]) / (xRange[1] - xRange[0]) * (box.right - box.left);
  const y = (value) => box.bottom - (value - yRange[0]) / (yRange[1] - yRange[0]) * (box.bottom - box.top);
  line(pen, 3, (k) => k < 2 ? box.left : box.right, (k) => k ? box.bottom : box.top, LINE);
  if (xLabel) {
    for (const value of ticks(xRange, (box.right - box.left) / 55, box.right - box.left > 120 ? 4 : 3)) {
      label(pen, value, Math.min(x(value), width - pen.measureText(value).width / 2), box.bottom + 8);
    }
    label(pen, xLabel, Math.min((box.left + box.right) / 2, width - pen.measureText(xLabel).width / 2), height - 6);
  }
  for (const value of yTicks ? ticks(yRange, (box.bottom - box.top) / 40, box.bottom - box.top > 70 ? 4 : 3) : []) {
    if (!wholeTicks || Number.isInteger(value)) label(pen, value, box.left - 4, y(value), "right");
  }
  pen.save();
  pen.translate(6, Math.max((box.top + box.bottom) / 2, pen.measureText(yLabel).width / 2));
  pen.rotate(-Math.PI / 2);
  label(pen, yLabel, 0, 0);
  pen.restore();
  return { pen, box, x, y };
}

/** The range of `values`, widened to at least `least`, with a margin. */
export function span(values, least) {
  const low = Math.min(...values), high = Math.max(...values), half = 0.55 * Math.max(high - low, least);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** Column `column` of points that start with the run's time in seconds. */
export function drawTrend(canvas, trend, column, least, yLabel, colour) {
  if (!trend.length) return notice(canvas, "Nothing yet");
  const perUnit = trend.at(-1)[0] - trend[0][0] > 300 ? 60 : 1;
  const times = trend.map((point) => point[0] / perUnit), values = trend.map((point) => point[column]);
  const xRange = [times[0], Math.max(times.at(-1), times[0] + 10 / perUnit)], xLabel = `Run time (${perUnit > 1 ? "min" : "s"})`;
  const { pen, x, y } = axes(canvas, { xRange, yRange: span(values, least), xLabel, yLabel });
  line(pen, trend.length, (k) => x(times[k]), (k) => y(values[k]), colour, 1.6);
}
