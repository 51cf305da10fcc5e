"""Line plots as inline SVG, with the legend in a row of its own above them."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH, _HEIGHT = 360, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 338, 12, 190
_MOST_POINTS, _MOST_DOTS = 300, 40


class Series(NamedTuple):
    """One value for each solve, or None where there is none. ``style`` is a CSS class."""

    label: str
    style: str
    values: Sequence[float | None]


def plot(title: str, series: Sequence[Series], is_log: bool = False) -> str:
    """A figure of the series against the solve's number, or nothing if they hold no value."""
    drawn = [(each, points) for each in series if (points := _points(each.values, is_log))]
    if not drawn:
        return ""
    heights = [y for _, points in drawn for _, y in points]
    ticks = _decades(min(heights), max(heights)) if is_log else _round_ticks(max(heights))
    count = max(len(each.values) for each in series)

    def across(solve: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (solve - 0.5) / count, 1)

    def up(y: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (y - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    parts = []
    for tick in ticks:
        label = f"1e{tick:g}" if is_log else f"{tick:g}"
        parts.append(f'<path class="grid" d="M{_LEFT} {up(tick)}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{up(tick) + 4}" text-anchor="end">{label}</text>')
    for solve in sorted({1, *(int(t) for t in _round_ticks(count) if 1 <= t <= count)}):
        parts.append(f'<text x="{across(solve)}" y="{_BOTTOM + 16}">{solve}</text>')
    parts.append(f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}">solve</text>')
    for each, points in drawn:
        places = [(across(solve), up(y)) for solve, y in points]
        path = " ".join(f"{x},{y}" for x, y in places)
        parts.append(f'<polyline class="{each.style}" points="{path}"/>')
        if len(places) <= _MOST_DOTS:
            parts += [
                f'<circle class="{each.style}" cx="{x}" cy="{y}" r="2.5"/>' for x, y in places
            ]
    legend = "".join(f'<span class="{each.style}">{escape(each.label)}</span>' for each, _ in drawn)
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><div class="legend">{legend}</div>'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}" '
        f'text-anchor="middle">{"".join(parts)}</svg></figure>'
    )


def _points(values: Sequence[float | None], is_log: bool) -> list[tuple[int, float]]:
    """A long run is thinned to the highest point of each stretch, so that no peak is lost."""
    points = [
        (solve, math.log10(value) if is_log else value)
        for solve, value in enumerate(values, 1)
        if value is not None and (value > 0 or not is_log)
    ]
    stride = len(points) // _MOST_POINTS + 1
    stretches = (points[start : start + stride] for start in range(0, len(points), stride))
    return [max(stretch, key=lambda point: point[1]) for stretch in stretches]


def _round_ticks(highest: float) -> list[float]:
    """From zero to at least ``highest``, in at most five round steps."""
    highest = highest or 1.0
    unit = 10.0 ** math.floor(math.log10(highest / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if 5 * unit * factor >= highest)
    return [step * index for index in range(math.ceil(highest / step) + 1)]


def _decades(lowest: float, highest: float) -> list[float]:
    first, last = math.floor(lowest), math.floor(highest) + 1
    step = math.ceil((last - first) / 5)
    return list(range(first, last + step, step))
