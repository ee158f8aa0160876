"""Small plots as SVG. A report has hundreds, and the browser draws only those that are opened."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rtsort.core.arrays import Float64Array
from rtsort.viewers.report.markup import Markup, tag

INK = "#1c232c"
GREY = "#5b6673"
RED = "#e5484d"
LEFT_PX = 50
RIGHT_PX = 14
TOP_PX = 18
BOTTOM_PX = 32
X_TICK_PX = 60
Y_TICK_PX = 30
"""The least room that a tick needs."""
LETTER_PX = 5.8

Range = tuple[float, float]


def ticks(low: float, high: float, most: float) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten."""
    least_step = (high - low) / max(most, 2.5)
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least_step)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def range_of(values: ArrayLike, least: float) -> Range:
    """The range of `values`, widened to at least `least`, with a margin."""
    low = float(np.min(values))
    high = float(np.max(values))
    half = 0.55 * max(high - low, least)
    return (low + high) / 2 - half, (low + high) / 2 + half


def from_zero(values: ArrayLike, least: float = 1.0) -> Range:
    return 0.0, 1.08 * float(np.max(values, initial=least))


class Plot:
    """Marks are placed in the units of the data, and lie over those that were added before them."""

    def __init__(self, size_px: tuple[int, int], x_range: Range, y_range: Range, right_px: int = RIGHT_PX) -> None:
        self._width, self._height = size_px
        self._x_range = x_range
        self._y_range = y_range
        self.right = self._width - right_px
        self.bottom = self._height - BOTTOM_PX
        self._marks: list[Markup] = []

    def x(self, values: ArrayLike) -> Float64Array:
        """In pixels. Values beyond the range are put on its edge."""
        return np.asarray(np.interp(np.asarray(values, float), self._x_range, (LEFT_PX, self.right)))

    def y(self, values: ArrayLike) -> Float64Array:
        return np.asarray(np.interp(np.asarray(values, float), self._y_range, (self.bottom, TOP_PX)))

    def _path(self, x: ArrayLike, y: ArrayLike) -> str:
        points = zip(self.x(x).tolist(), self.y(y).tolist(), strict=True)
        return "M" + " ".join(f"{across:.1f},{down:.1f}" for across, down in points)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 1.3, name: str | None = None) -> None:
        """`name` is shown on hover. A single point makes a dot."""
        titles = [tag("title", name)] if name else []
        path = self._path(x, y) + "h0"
        self._marks.append(tag("path", *titles, d=path, fill="none", stroke=colour, stroke_width=width))

    def steps(self, edges: ArrayLike, heights: ArrayLike, colour: str) -> None:
        self.line(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), colour)

    def bars(self, edges: ArrayLike, heights: ArrayLike, colour: str) -> None:
        outline = np.concatenate([[0], np.repeat(heights, 2), [0]])
        self._marks.append(tag("path", d=self._path(np.repeat(edges, 2), outline), fill=colour))

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, size: float = 2.0) -> None:
        """Dots on the same pixel are written once."""
        pixels = set(zip(self.x(x).round().tolist(), self.y(y).round().tolist(), strict=True))
        path = "".join(f"M{across:.0f},{down:.0f}h0" for across, down in sorted(pixels))
        self._marks.append(tag("path", d=path, stroke=colour, stroke_width=size))

    def shade(self, spans: Iterable[Range], colour: str) -> None:
        """Each span is a start and a length along x. It is at least a pixel wide."""
        starts_and_lengths = np.array(list(spans)).reshape(-1, 2)
        lefts = self.x(starts_and_lengths[:, 0]).round()
        rights = np.maximum(self.x(starts_and_lengths.sum(axis=1)).round(), lefts + 1)
        edges = sorted(set(zip(lefts.tolist(), rights.tolist(), strict=True)))
        path = "".join(f"M{left:.0f},{TOP_PX}H{right:.0f}V{self.bottom}H{left:.0f}z" for left, right in edges)
        if path:
            self._marks.append(tag("path", d=path, fill=colour))

    def text(self, x_px: float, y_px: float, words: str, anchor: str = "start", colour: str = GREY) -> None:
        self._marks.append(tag("text", words, x=f"{x_px:.0f}", y=f"{y_px:.0f}", text_anchor=anchor, fill=colour))

    def heading(self, words: str, legend: Sequence[tuple[str, str]] = ()) -> None:
        """`legend` has names and their colours, which stand on the right."""
        self.text(LEFT_PX, 11, words, colour=INK)
        right = float(self.right)
        for name, colour in reversed(legend):
            self.text(right, 11, name, "end", colour)
            right -= LETTER_PX * len(name) + 8

    def finished(self, x_label: str, y_label: str, meaning: str, highest_tick: float = math.inf) -> Markup:
        """With its axes. `meaning` is shown on hover."""
        for value in ticks(*self._x_range, (self.right - LEFT_PX) / X_TICK_PX):
            self.text(float(self.x(value)), self.bottom + 12, f"{value:g}", "middle")
        low, high = self._y_range[0], min(self._y_range[1], highest_tick)
        for value in ticks(low, high, float(self.y(low) - self.y(high)) / Y_TICK_PX):
            self.text(LEFT_PX - 4, float(self.y(value)) + 3, f"{value:g}", "end")
        self.text((LEFT_PX + self.right) / 2, self._height - 6, x_label, "middle")
        turned = f"translate(11,{(TOP_PX + self.bottom) / 2:.0f})rotate(-90)"
        side_label = tag("text", y_label, transform=turned, text_anchor="middle", fill=GREY)
        frame = tag("path", d=f"M{LEFT_PX},{TOP_PX}V{self.bottom}H{self.right}", fill="none", stroke="#aab2bc")
        size = {"viewBox": f"0 0 {self._width} {self._height}", "width": self._width}
        return tag("svg", tag("title", meaning), *self._marks, side_label, frame, role="img", **size)
