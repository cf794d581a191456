"""The pictures behind each ``plot``. Matplotlib is imported only to draw one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_PANEL = 4.5, 3.0  # inches
_MOST_BINS, _MANY = 40, 100  # of a histogram; and problems
_MOST_LABELS = 12  # in a legend, or in each column of one that stands beside its plot
LEGEND_WIDTH = 2.5  # inches
_COLORS, _DASHES = 10, ("-", "--", ":", "-.")
_WIDE = 30  # the ratio of largest to least, above which an axis is logarithmic


def panels(given: Any, count: int, in_a_row: int | None = None, beside: float = 0) -> np.ndarray:
    """So many axes: the caller's, or those of a new figure, with inches ``beside`` each."""
    if given is not None:
        if np.size(given) != count:
            raise ValueError(
                f"This plot needs {count} axes, got {np.size(given)}. Leave `axes` out, or pass "
                f"those of `plt.subplots(1, {count})`."
            )
        return np.ravel(given)
    rows = math.ceil(count / (in_a_row or count))
    columns = math.ceil(count / rows)
    figure = _figure(columns * (_PANEL[0] + beside), rows * _PANEL[1])
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def stacked_panels(given: Any) -> np.ndarray:
    """A tall one above a low one."""
    if given is not None:
        return panels(given, 2)
    return _figure(1.5 * _PANEL[0], 1.5 * _PANEL[1]).subplots(2, sharex=True, height_ratios=(3, 1))


def _figure(*size: float) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("`plot` needs Matplotlib: `pip install matplotlib`.") from error
    return plt.figure(figsize=size, layout="constrained")


def _scale(numbers: np.ndarray) -> str:
    finite = numbers[np.isfinite(numbers)]
    positive = finite[finite > 0]
    is_wide = len(positive) and finite.min() >= 0 and positive.max() > _WIDE * positive.min()
    return "log" if is_wide else "linear"


def _legend(axes: Any) -> None:
    if 0 < len(axes.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        axes.legend()


def history(axes: Any, steps: np.ndarray, curves: Mapping[str, np.ndarray], label: Any) -> None:
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        panel.plot(steps, curve, label=label)
        drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
        panel.set(xlabel="step", ylabel=name, yscale=_scale(drawn))
        panel.xaxis.get_major_locator().set_params(integer=True)
    _legend(axes[0])


def batch(axes: Any, steps_by_status: Mapping[str, np.ndarray]) -> None:
    """Large counts are on logarithmic axes, so that one failure among thousands shows."""
    names, groups = list(steps_by_status), list(steps_by_status.values())
    colors, steps = [f"C{k}" for k in range(len(names))], np.concatenate(groups)
    most, is_large = int(steps.max()) + 1, len(steps) > _MANY
    if is_wide := most > _WIDE * max(np.median(steps), 1):
        edges = np.unique([0, *np.geomspace(1, most, _MOST_BINS).round()])
    else:
        width = math.ceil(most / _MOST_BINS)
        edges = np.arange(0, most + width, width)
    for group, color in zip(groups, colors, strict=True):
        axes[0].hist(group, edges - 0.5, color=color, alpha=0.75, log=is_large)
    axes[0].set(xlabel="steps", ylabel="problems", xscale="symlog" if is_wide else "linear")
    axes[0].set(xlim=(-1, None), ylim=(0.5 * is_large, None))

    bars = axes[1].barh(names, list(map(len, groups)), color=colors, log=is_large)
    axes[1].bar_label(bars, padding=3)
    counts = (0.5, 5 * len(steps)) if is_large else (0, 1.15 * len(steps))
    axes[1].set(xlabel="problems", xlim=counts, ylim=(max(len(names), 3) - 0.5, -0.5))


def fit(axes: Any, data: tuple[Any, ...], fitted: tuple[Any, ...], width: float) -> None:
    """The data's x, y and any sigma; and a grid that includes x, with the curve and its error."""
    (x, y, sigma), (grid, curve, error) = data, fitted
    axes[0].errorbar(x, y, sigma, fmt=".", color="0.3", elinewidth=0.7, label="data", zorder=1)
    (line,) = axes[0].plot(grid, curve, label="fit")
    band = f"± {width:g} standard error" + "s" * (width != 1)
    band = band if np.isfinite(error).any() else "no band: the errors are not finite"
    ends = curve - width * error, curve + width * error
    axes[0].fill_between(grid, *ends, color=line.get_color(), alpha=0.3, linewidth=0, label=band)
    axes[0].legend()
    residuals = (y - curve[np.searchsorted(grid, x)]) / (1 if sigma is None else sigma)
    axes[1].plot(x, residuals, ".", color="0.3")
    axes[1].axhline(0, color=line.get_color())
    axes[1].set(ylabel="data − fit" if sigma is None else "(data − fit) / σ")


def profile(
    axes: Any, curves: np.ndarray, value: float, error: float, ends: list[float], quantile: float
) -> None:
    """Each side has some points of the parameter and the root of the rise, in standard errors."""
    from scipy.interpolate import pchip_interpolate  # which JAX depends on

    points = np.concatenate([curves.reshape(-1, 2), [(value, 0)]])
    x, roots = points[np.isfinite(points).all(1)].T
    x, firsts = np.unique(x, return_index=True)
    grid, signed = np.union1d(x, np.linspace(x[0], x[-1], 200)), roots[firsts] * np.sign(x - value)
    rise = pchip_interpolate(x, signed, grid) ** 2 if len(x) > 1 else signed
    (line,) = axes.plot(grid, rise, label="profile")
    if np.isfinite(error):
        shifts = np.linspace(-quantile, quantile, 101)
        axes.plot(value + error * shifts, shifts**2, "--", color="0.5", label="standard error")
    axes.axhline(quantile**2, color="0.3", linewidth=0.7)
    span = np.clip(ends, x.min(), x.max())
    axes.axvspan(*span, color=line.get_color(), alpha=0.12, linewidth=0, label="interval")
    axes.set(ylabel="Δχ²", ylim=(0, 1.5 * quantile**2))


def setting(grid: Mapping[str, np.ndarray], index: tuple[int, ...]) -> str:
    """The words for one point of a grid."""
    values = ((key, values[i]) for (key, values), i in zip(grid.items(), index, strict=True))
    return ", ".join(x if isinstance(x, str) else f"{key}={_as_word(x)}" for key, x in values)


def _as_word(value: Any) -> str:
    return f"{value:g}" if isinstance(value, np.number) else str(value)


def bands(
    axes: Any, band: np.ndarray, grid: Mapping[str, np.ndarray], label: Any, diverged: Any
) -> None:
    """``band`` stacks a centre and two ends. Its further axes are the grid's, and maybe steps.

    A result with no steps is drawn against the last keyword of the grid. If they are known,
    ``diverged`` has each setting's diverged seeds, and the number of seeds.
    """
    settings, has_steps = dict(grid), band.ndim - 1 > len(grid)
    name, x = ("step", np.arange(band.shape[-1])) if has_steps else settings.popitem()
    if are_names := x.dtype.kind not in "biuf":
        axes.set_xticks(range(len(x)), x)
        x = np.arange(len(x))
    shape, drawn = band.shape[1:-1], len(axes.lines)
    for number, index in enumerate(np.ndindex(shape)):
        words = [label, setting(settings, index)]
        if diverged and (counts := diverged[0][index]).any():
            words.append(f"{counts.sum()} of {counts.size * diverged[1]} diverged")
        centre, low, high = band[(slice(None), *index)][:, np.argsort(x)]
        color, dashes = _style(drawn + number, () if drawn else shape)
        text, marker = ", ".join(filter(None, words)) or None, "" if has_steps else "o"
        axes.plot(np.sort(x), centre, color=color, linestyle=dashes, marker=marker, label=text)
        alpha = 0.25 if math.prod(shape) <= len(_DASHES) else 0.12  # many bands overlap
        axes.fill_between(np.sort(x), low, high, color=color, alpha=alpha, linewidth=0)
    axes.set_xlabel(name)
    if not (has_steps or are_names) and x.min() > 0:
        axes.set_xscale(_scale(x))
    if 0 < (count := len(axes.get_legend_handles_labels()[1])) <= _COLORS * len(_DASHES):
        columns = math.ceil(count / _MOST_LABELS)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", ncols=columns)


def _style(number: int, shape: tuple[int, ...]) -> tuple[str, str]:
    """The dashes follow the last keyword, and the colours the others, if there are enough."""
    if len(shape) > 1 and shape[-1] <= len(_DASHES) and math.prod(shape[:-1]) <= _COLORS:
        color, dashes = divmod(number, shape[-1])
    else:
        dashes, color = divmod(number, _COLORS)
    return f"C{color}", _DASHES[dashes % len(_DASHES)]
