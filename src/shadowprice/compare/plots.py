"""A key's plots, as SVG. No user's text goes into them: the page names the resources."""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from shadowprice.compare.comparison import RECORDED, KeyStanding
from shadowprice.compare.verdict import contenders, measure, yardstick
from shadowprice.config.settings import EACH_EPOCH
from shadowprice.ledger.accounts.plan import Plan

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#e69f00", "#009e73", "#8a939c"
_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#d55e00")
_BAND = "#c9d1d9"
_INK = "#1c2530"
_MOST_BARS = 16
_LIMITS_A_PLOT = 4
_MOST_POINTS = 400
_TIME_UNITS = [
    ("ms", 1e-3),
    ("seconds", 1.0),
    ("minutes", 60.0),
    ("hours", 3600.0),
    ("days", 86400.0),
]
# Axes cannot be scaled to hold larger numbers.
_LARGEST = 1e300
_STYLE: Any = {
    "svg.hashsalt": "shadowprice",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
}


# Each entry is a colour and its meaning; or no colour, and what a number on an axis stands for.
Legend = list[tuple[str | None, str]]


class Plot(NamedTuple):
    title: str
    caption: str
    svg: bytes
    legend: Legend
    # Whether no line moves, or all bars are alike, so that it would show nothing.
    is_flat: bool


def plots(key: KeyStanding) -> list[Plot]:
    """Load by resource; and over time, the spend against any limits, prices and the objective."""
    own, usual = contenders(key)
    shown = {own.name: BLUE, usual.name: ORANGE}
    # A user's own matplotlibrc may ask for TeX, or for text in the colour of the page.
    with mpl.rc_context(), np.errstate(all="ignore"):
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        recorded = {RECORDED: GREEN} if RECORDED in key.scores else {}
        if key.courses:
            shown |= recorded
            found = [_loads(key, shown), *_running(key, shown), _prices(key)]
        else:
            spend = _spend(key, usual.name)
            found = [_loads(key, shown | recorded), *spend, _prices(key), _objectives(key, shown)]
    return [plot for plot in found if not plot.is_flat]


def _loads(key: KeyStanding, shown: Mapping[str, str]) -> Plot:
    names = list(key.model.resources)
    capacity = np.array([resource.capacity for resource in key.model.resources.values()])
    loads = {
        name: key.courses[name].mean_load if key.courses else key.traces[name].first_load
        for name in shown
    }
    uses = {name: _finite(np.asarray(load) / capacity) for name, load in loads.items()}
    legend: Legend = [(colour, name) for name, colour in shown.items()]
    caption = "At the end of the first epoch." if key.epochs > 1 else "At the end of the log."
    if key.courses:
        caption = "Running load, averaged over time."
    few = len(names) <= _MOST_BARS
    figure, axes = _figure("resource" if few else "resources, fullest first", "load / capacity")
    places = np.arange(1, len(names) + 1)
    if few:
        width = 0.8 / len(shown)
        for i, (name, colour) in enumerate(shown.items()):
            axes.bar(places - 0.4 + width * (i + 0.5), uses[name], width, color=colour)
        axes.set_xticks(places)
        legend += [(None, f"{place}: {name}") for place, name in enumerate(names, 1)]
    else:
        rows = np.unique(np.linspace(0, len(names) - 1, _MOST_POINTS).astype(int))
        for name, colour in reversed(list(shown.items())):
            axes.plot(places[rows], -np.sort(-uses[name])[rows], color=colour, linewidth=2)
        fullest = names[int(np.nan_to_num(uses[key.configured], nan=np.inf).argmax())]
        legend.append((None, f"fullest under {key.configured}: {fullest}"))
        caption += " Each line is sorted on its own."
    axes.set_ylim(bottom=0)
    is_flat = _is_flat(np.concatenate(list(uses.values())))
    return Plot("Load by resource", caption, _svg(figure), legend, is_flat)


def _running(key: KeyStanding, shown: Mapping[str, str]) -> list[Plot]:
    """The cost of the running load, and the use of the busiest resource, over time."""
    own = key.courses[key.configured]
    unit, length = "events", 1.0
    if own.has_clock:
        fitting = [item for item in _TIME_UNITS if own.edges[-1] >= 4 * item[1]]
        unit, length = (fitting or _TIME_UNITS[:1])[-1]
    found = []
    for title, label, field in (
        ("Running load over time", "cost of the running load", "costs"),
        ("Busiest resource over time", "highest load / capacity", "busiest"),
    ):
        figure, axes = _figure(f"{unit} since the first request", label)
        lines = {name: _finite(getattr(key.courses[name], field)) for name in shown}
        for name, colour in reversed(list(shown.items())):
            axes.stairs(lines[name], own.edges / length, baseline=None, color=colour, linewidth=1.5)
        axes.set_ylim(bottom=0)
        caption = f"The mean in each of {len(own.costs)} equal stretches of the run."
        legend: Legend = [(colour, name) for name, colour in shown.items()]
        found.append(Plot(title, caption, _svg(figure), legend, _is_flat(*lines.values())))
    return found


def _spend(key: KeyStanding, rival: str) -> list[Plot]:
    """Load over limit, in one plot for each few limits. Of very many, the range is shown."""
    resources = key.model.resources
    limits = np.array([resource.limit for resource in resources.values()])
    is_used = np.nan_to_num(key.traces[key.configured].loads).any(axis=0)
    limited = np.flatnonzero((limits > 0) & (limits < np.inf) & is_used)
    names = list(resources)
    if len(limited) > _MOST_BARS:
        groups = [limited]
    else:
        groups = [limited[i : i + _LIMITS_A_PLOT] for i in range(0, len(limited), _LIMITS_A_PLOT)]
    found = []
    for group in groups:
        figure, axes = _figure("requests", "load / limit")
        axes.axhline(1, color=_INK, linewidth=0.8)
        requests, own = _from_each_start(key, key.configured, group, limits)
        rival_requests, theirs = _from_each_start(key, rival, group, limits)
        legend: Legend = []
        if len(group) > _LIMITS_A_PLOT:
            low, high = np.quantile(np.nan_to_num(own), [0, 1], axis=1)
            axes.fill_between(requests, low, high, color=_BAND, linewidth=0)
            own, theirs = (np.nan_to_num(one).mean(axis=1, keepdims=True) for one in (own, theirs))
            legend += [(_BAND, f"range of all {len(group):,}"), (BLUE, "mean")]
        else:
            legend += zip(_COLOURS, (names[k] for k in group), strict=False)
        for line, rival_line, colour in zip(own.T, theirs.T, _COLOURS, strict=False):
            axes.plot(requests, line, color=colour, linewidth=2)
            axes.plot(rival_requests, rival_line, color=colour, linewidth=1, linestyle=":")
        axes.set_ylim(bottom=0)
        caption = f"Under {key.configured}; dotted, under {rival}."
        found.append(Plot("Spend against limits", caption, _svg(figure), legend, _is_flat(*own.T)))
    return found


def _from_each_start(
    key: KeyStanding, policy: str, group: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counts of requests, and the group's load over limit at each. A period starts with none."""
    trace = key.traces[policy]
    requests = np.array([0, *trace.requests])
    spend = _finite(np.array([0 * limits, *trace.loads])[:, group] / limits[group])
    spend[0] = 0
    starts = np.flatnonzero(np.diff(trace.epochs)) + 2
    model, schedules = key.model, Plan(key.model).schedules
    restarts = np.array([schedules[k] == (model.period or EACH_EPOCH) for k in group])
    carried = np.where(restarts, model.carry, 1.0) * spend[starts - 1]
    return np.insert(requests, starts, requests[starts - 1]), np.insert(spend, starts, carried, 0)


def _prices(key: KeyStanding) -> Plot:
    names, trace = list(key.model.resources), key.traces[key.configured]
    prices = _finite(np.array(trace.prices))
    figure, axes = _figure("requests", "price of a unit of load")
    caption = f"Under {key.configured}."
    legend: Legend = []
    known = np.nan_to_num(prices)
    # A price counts for nothing if it is far below what a request adds to the objective.
    sizes = np.array([resource.max_load for resource in key.model.resources.values()])
    usual = abs(key.scores[key.configured].objective) / key.requests
    telling = np.where(np.abs(known) * sizes > 1e-6 * np.nan_to_num(usual, posinf=0), known, 0)
    chosen = np.flatnonzero([not _is_flat(line) for line in telling.T])
    is_flat = not len(chosen)
    if len(chosen) > len(_COLOURS):
        chosen = np.argsort(-known.mean(axis=0), kind="stable")[:3]
        low, middle, high = np.quantile(known, [0, 0.5, 1], axis=1)
        axes.fill_between(trace.requests, low, high, color=_BAND, linewidth=0)
        axes.plot(trace.requests, middle, color=_INK, linewidth=1)
        legend += [(_BAND, f"range of all {len(names):,}"), (_INK, "median")]
        caption += " The three dearest resources are named."
    elif len(chosen) < len(names):
        caption += " Prices that never moved are left out."
    for resource, colour in zip(chosen.tolist(), _COLOURS, strict=False):
        axes.plot(trace.requests, prices[:, resource], color=colour)
        legend.append((colour, names[resource]))
    axes.set_ylim(bottom=min(0.0, known.min()))
    return Plot("Prices over time", caption, _svg(figure), legend, is_flat)


def _objectives(key: KeyStanding, shown: Mapping[str, str]) -> Plot:
    figure, axes = _figure("requests", f"{measure(key)} so far")
    legend: Legend = [(colour, name) for name, colour in shown.items()]
    for name, trace in key.traces.items():
        if name in shown:
            layer = 4 if name == key.configured else 3
            style = {"color": shown[name], "linewidth": 2, "zorder": layer}
        else:
            style = {"color": GREY, "linewidth": 0.7}
        axes.plot([0, *trace.requests], _finite(np.array([0, *trace.objectives])), **style)
    legend.append((GREY, "other policies"))
    ends = [(key.best.bound, _INK, f"{yardstick(key)}, at the end")]
    if RECORDED in key.scores:
        ends.append((key.scores[RECORDED].objective, GREEN, f"{RECORDED}, at the end"))
    for objective, colour, label in ends:
        if objective is not None and abs(objective) < _LARGEST:
            axes.plot([key.requests], [objective], "D", color=colour, markersize=5, zorder=5)
            legend.append((colour, label))
    caption = "Lower is better." if key.problem == "balance" else "Higher is better."
    if key.epochs > 1:
        caption += " Summed over epochs."
    # One very bad policy would flatten the lines that matter.
    top = 2 * max(key.scores[name].objective for name in shown)
    if key.problem == "balance" and 0 < top < axes.get_ylim()[1]:
        axes.set_ylim(0, top)
        caption += " The worst policies run off the top."
    is_flat = _is_flat(*(np.array([0, *key.traces[name].objectives]) for name in shown))
    return Plot(f"{measure(key).capitalize()} over time", caption, _svg(figure), legend, is_flat)


def _is_flat(*lines: np.ndarray) -> bool:
    """Whether each stays within about a pixel of its first level."""
    known = (line[np.isfinite(line)] for line in lines)
    return all(np.allclose(line, line[:1], rtol=0.005, atol=0) for line in known)


def _finite(numbers: np.ndarray) -> np.ndarray:
    """With NaN, which is not drawn, for each number that is too large."""
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


def _figure(x_label: str, y_label: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.0, 3.0), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda number, _: f"{number:,.0f}"))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    axes.grid(axis="y", color="#e8ebee")
    axes.set_axisbelow(True)
    return figure, axes


def _svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
