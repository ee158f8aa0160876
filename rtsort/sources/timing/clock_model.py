"""The offset and the rate of the rig's clock, from the stamps of one connection.

A stamp can be late by any amount, but it is not early, and a crystal's rate changes slowly. So the clock is a straight
line that lies under the stamps. The samples are divided into steps of a tenth of a second, and each step gives one
point: its earliest stamp. Nothing here depends on when the stamps are read, or on how many are read at once.

Points that are off the line do not move it. They are looked at together, and may then prove to be one of these:

- late and level: samples were lost, or if they are counted, the clock has stepped forward
- early: the clock has stepped back, or all earlier stamps were late
- on a straight line of another slope: the declared rate is wrong
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, IntArray
from rtsort.sources.timing.sample_times import Line

STEP_S = 0.1
KEPT_POINTS = 300
"""Half a minute, over which a crystal keeps its rate."""
USUAL_DRIFT = 50e-6
MOST_DRIFT = 300e-6
"""The share by which a crystal is off its declared rate: usually, and at most."""
COASTING_DRIFT = 50e-6
"""While no point is on the line, it may drift away from the clock by this share of the time."""

JITTER_LAG = 3
JITTER_POINTS = 100
"""Jitter is measured between points this far apart, which hardly ever share a block, over this many of the latest."""
JITTERS = 3
"""A point is within this many times the jitter of where it belongs..."""
LATE_S = 0.002
EARLY_S = 0.0001
LEVEL_S = 0.0003
"""...plus this much: above the line, under it, or from its neighbours among points that are level."""
SETTLING_POINTS = 20
"""Until there are this many, too little is known of the jitter to doubt an early stamp or to believe in a loss."""
QUICK_POINTS = 3
"""Stamps that stay early for this long are followed. So are those that became late at a stroke and stay level."""
PATIENT_POINTS = 50
"""Lateness that built up gradually, or beside a count, is likelier the sender's. It has to stay level for this long."""
LEAST_TOLD_STEP_S = 0.001
USUAL_JITTER_S = 0.02
"""A correction of the line is news if it is this much beyond the jitter. The second stands in until that is known."""

RATE_POINTS = 25
"""It takes this many points on a straight line to overrule the declared rate."""
RATE_PARTS = 4
"""Points are on a straight line if those of each of this many parts are."""
MOST_RATE_RATIO = 4.5
"""A rig's rates are a factor of two apart. Samples that come faster than this are a backlog, or a file in a pipe."""


class Verdict(NamedTuple):
    """What the points that are off the line have proved to be. A field that does not apply is 0."""

    n_lost: int = 0
    since_sample: int = 0
    """The last sample that was seen to be on time before the loss."""
    step_s: float = 0.0
    """By how much the times of later samples have moved."""
    rate_hz: float = 0.0
    """The rate that has replaced the one that was believed."""


def slope_under(x: Float64Array, y: Float64Array) -> float:
    """Of the lines that have no point under them, the slope of the one that is highest at the middle of `x`.

    That line touches a point in each half. The two are found by turning the line about one and then the other.
    """
    n_left = int(np.searchsorted(x, x.mean(), "right"))
    left = int(y[:n_left].argmin())
    slope = 0.0
    for _ in range(len(x) - n_left):
        right = n_left + int(((y[n_left:] - y[left]) / (x[n_left:] - x[left])).argmin())
        slopes = (y[right] - y[:n_left]) / (x[right] - x[:n_left])
        last_left = left
        left = int(slopes.argmax())
        slope = float(slopes[left])
        if left == last_left:
            break
    return slope


def _median(values: Float64Array) -> float:
    """The lower one. `np.median` takes many times as long, on the thread that sorts."""
    return float(np.sort(values)[(len(values) - 1) // 2])


class ClockModel:
    """A point's `x` is its sample's index in seconds at the declared rate, and its `y` is its stamp less `x`."""

    def __init__(self, declared_hz: float, stamps_can_be_early: bool) -> None:
        """`stamps_can_be_early`: they are the sender's, whose clock may misbehave, and not times of arrival."""
        self.line: Line | None = None
        self.jitter_s = np.inf
        """By how much the points typically differ."""
        self.late_s = 0.0
        """Of the latest point, if it is off the line."""
        self.late_for_s = 0.0
        """For how long that has been so, on the clock of the stamps."""
        self._declared_hz = declared_hz
        self._stamps_can_be_early = stamps_can_be_early
        self._x: Float64Array = np.empty(0)
        self._y: Float64Array = np.empty(0)
        self._offset_s = 0.0
        self._slope = 0.0
        self._believed_slope = 0.0
        """0 for the declared rate. The line's slope stays within MOST_DRIFT of it."""
        self._fitted_until = 0.0
        """The `x` of the latest point that was on the line."""
        self._n_fitted = 0

    @property
    def rate_hz(self) -> float:
        return self._declared_hz / (1 + self._slope)

    @property
    def uncertainty_s(self) -> float:
        """Of the line. The shortest delay that all stamps share cannot be seen in them, and comes on top."""
        coasted_s = self._x[-1] - self._fitted_until
        return float(JITTERS * self.jitter_s / self._n_fitted**0.5 + COASTING_DRIFT * coasted_s)

    def add(self, sample: int, stamp: float, loss_multiple: int | None) -> Verdict | None:
        """Take in the earliest stamp of a step.

        A loss that nothing else shows is a multiple of `loss_multiple` samples. None means that there can be none.
        After a verdict of a loss, later samples have to be counted that much higher.
        """
        x = sample / self._declared_hz
        self._x = np.append(self._x[1 - KEPT_POINTS :], x)
        self._y = np.append(self._y[1 - KEPT_POINTS :], stamp - x)
        self._measure_jitter()
        if self.line is None:
            self._offset_s = stamp - x

        verdict = self._judge_rate()
        coasted_s = x - self._fitted_until
        slack_s = JITTERS * self.jitter_s + COASTING_DRIFT * coasted_s
        late_s = self._y - (self._offset_s + self._slope * self._x)
        is_late = late_s > LATE_S + slack_s
        is_early = late_s < -(EARLY_S + slack_s)
        if is_late[-1]:
            verdict = verdict or self._judge_late(late_s, _n_trailing(is_late), loss_multiple)
        else:
            self.late_s = self.late_for_s = 0.0
            verdict = self._follow(late_s, _n_trailing(is_early), slack_s) or verdict
        self.line = Line(self._offset_s, (1 + self._slope) / self._declared_hz)
        return verdict

    def _measure_jitter(self) -> None:
        """From second differences, in which neither a wrong rate nor a backlog shows."""
        y = self._y[-JITTER_POINTS:]
        if len(y) > 2 * JITTER_LAG:
            bends = y[2 * JITTER_LAG :] - 2 * y[JITTER_LAG:-JITTER_LAG] + y[: -2 * JITTER_LAG]
            self.jitter_s = _median(np.abs(bends))

    def _follow(self, late_s: Float64Array, n_early: int, slack_s: float) -> Verdict | None:
        """Fit the line again, unless the latest point is early and may only be an odd stamp."""
        is_doubted = self._stamps_can_be_early and len(late_s) > SETTLING_POINTS
        if is_doubted and 0 < n_early < QUICK_POINTS:
            return None
        step_s = min(0.0, float(late_s[-1]))
        above_s = late_s - step_s if n_early else late_s
        is_on_line = (above_s <= LATE_S + slack_s) & (above_s >= -(EARLY_S + slack_s))
        self._fit(np.flatnonzero(is_on_line))
        by_jitter_s = slack_s if np.isfinite(slack_s) else USUAL_JITTER_S
        return Verdict(step_s=step_s) if -step_s > LEAST_TOLD_STEP_S + by_jitter_s else None

    def _fit(self, points: IntArray) -> None:
        x = self._x[points]
        y = self._y[points]
        if len(points) > QUICK_POINTS:
            # A slope from few or jittery points is mostly noise, and counts only as far as it is surer than a crystal.
            slope_error = JITTERS * self.jitter_s / (len(points) ** 0.5 * (x[-1] - x[0]))
            weight = 1 / (1 + (slope_error / USUAL_DRIFT) ** 2)
            self._slope = self._believed_slope + float(weight) * (slope_under(x, y) - self._believed_slope)
        self._slope = min(max(self._slope, self._believed_slope - MOST_DRIFT), self._believed_slope + MOST_DRIFT)
        self._offset_s = float((y - self._slope * x).min())
        self._fitted_until = float(x[-1])
        self._n_fitted = len(points)

    def _judge_late(self, late_s: Float64Array, n_late: int, loss_multiple: int | None) -> Verdict | None:
        """The last `n_late` points are late. A sender that was only held up gets less late with every one."""
        self.late_s = float(late_s[-1])
        first_late = len(late_s) - n_late
        stamps = self._x + self._y
        self.late_for_s = float(stamps[-1] - stamps[first_late])
        if n_late < QUICK_POINTS or len(late_s) < SETTLING_POINTS:
            return None

        level_s = float(late_s[-QUICK_POINTS:].min())
        spread_s = LEVEL_S + JITTERS * self.jitter_s
        n_level = min(n_late, _n_trailing(np.abs(late_s - level_s) < spread_s))
        if n_level < QUICK_POINTS:
            return None
        level_s = float(late_s[-n_level:].min())
        n_lost = self._as_loss(level_s, spread_s, loss_multiple)
        before_s = float(late_s[max(0, first_late - 1)])
        came_at_a_stroke = late_s[first_late] > level_s - spread_s and before_s < level_s / 2
        if n_level < PATIENT_POINTS and not (n_lost and came_at_a_stroke):
            return None

        self.late_s = self.late_for_s = 0.0
        self._fitted_until = float(self._x[-1])
        if not n_lost:
            self._y[:first_late] += level_s
            self._offset_s += level_s
            return Verdict(step_s=level_s)
        since_sample = round(self._x[max(0, first_late - 1)] * self._declared_hz)
        self._x[first_late:] += n_lost / self._declared_hz
        self._y[first_late:] -= n_lost / self._declared_hz
        return Verdict(n_lost=n_lost, since_sample=since_sample)

    def _as_loss(self, level_s: float, spread_s: float, loss_multiple: int | None) -> int:
        """The number of lost samples that would make stamps this late, or 0 if no possible number would."""
        if loss_multiple is None:
            return 0
        n_lost = loss_multiple * round(level_s * self.rate_hz / loss_multiple)
        return n_lost if abs(n_lost / self.rate_hz - level_s) < LATE_S + spread_s else 0

    def _judge_rate(self) -> Verdict | None:
        """A sender that is starved for a while also makes a slope, so the points have to keep to it from the start."""
        n_points = len(self._x)
        is_drifting = abs(self._slope - self._believed_slope) >= MOST_DRIFT * (1 - 1e-9)
        is_off_line = self.late_s > 0 or self._n_fitted < n_points / 2
        if n_points < RATE_POINTS or not (is_drifting or is_off_line):
            return None
        has_never_held = self._n_fitted < RATE_POINTS or self._believed_slope != 0
        for count in (n_points, RATE_POINTS) if has_never_held else (n_points,):
            x = self._x[-count:]
            y = self._y[-count:]
            slope = slope_under(x, y)
            above_s = y - slope * x - (y - slope * x).min()
            spread_s = LEVEL_S + JITTERS * self.jitter_s
            is_straight = all(_median(part) < spread_s for part in np.array_split(above_s, RATE_PARTS))
            is_other = abs(slope - self._believed_slope) > MOST_DRIFT + spread_s / (x[-1] - x[0])
            if is_straight and is_other and 1 / MOST_RATE_RATIO < 1 + slope < MOST_RATE_RATIO:
                self._slope = slope
                self._believed_slope = slope if abs(slope) > MOST_DRIFT else 0.0
                self._fit(np.arange(n_points - count, n_points))
                return Verdict(rate_hz=self.rate_hz)
        return None


def _n_trailing(flags: BoolArray) -> int:
    """How many of the last flags in a row are set."""
    return len(flags) if flags.all() else int(flags[::-1].argmin())
