"""The tables and the figure of the comparison."""

import math
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from benchmarks.peers.race import BUDGET, PACKAGES, Entry, Results, Row
from benchmarks.peers.solvers import CUT, LBFGS, NAMES, OURS, PYCMA
from benchmarks.report import table

TITLES = {
    "source": "Poisson source (quadratic)",
    "darcy": "Darcy flow (nonlinear)",
    "l1fit": "L1 fit (nonsmooth)",
}
# label: the solvers it is the best of, and its style
CURVES = {
    "torchcbo": ([OURS], {"color": "#d62728", "marker": "o", "linewidth": 3, "zorder": 5}),
    "pycma, best variant": (PYCMA, {"color": "#1f77b4", "marker": "s"}),
    "EvoTorch": (["EvoTorch"], {"color": "#2ca02c", "marker": "D"}),
    "CBXpy": (["CBXpy"], {"color": "#9467bd", "marker": "P"}),
    "L-BFGS-B, finite differences": ([LBFGS], {"color": "#555555", "marker": "v"}),
    "pycma, modes cut by hand": ([CUT], {"color": "#1f77b4", "linestyle": ":"}),
}


def evaluations_table(rows: list[Row], results: Results) -> str:
    lines = []
    for row in rows:
        entries = results[row.key]
        least = min(entry.evaluations for entry in entries.values())
        cells = [_cell(entries[name], row, least) if name in entries else "" for name in NAMES]
        lines.append([*row.key, *cells])
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    return f"{table(['problem', 'M', *NAMES], lines)}\n\nMeasured with {versions}."


def ratios_table(timed: Results) -> str:
    """`timed` has fresh runs of ours, of the quickest uncut pycma and of L-BFGS-B."""
    lines = []
    for (name, _), entries in timed.items():
        ours, pycma, lbfgs = (entries[solver] for solver in (OURS, "pycma", LBFGS))
        seconds = map(_seconds, (ours, pycma, lbfgs))
        lines.append([name, *seconds, _ratio(pycma.seconds, ours.seconds)])
    return table(["seconds", OURS, "pycma", LBFGS, "pycma / ours"], lines)


def best(entries: dict[str, Entry], names, measure: str = "evaluations") -> Entry | None:
    present = [entries[name] for name in names if name in entries]
    return min(present, key=lambda entry: getattr(entry, measure), default=None)


def draw(results: Results, path: Path) -> None:
    """Evaluations against resolution. A run over budget ends in a cross, in a grey band."""
    names = [name for name in TITLES if any(key[0] == name for key in results)]
    figure = Figure(figsize=(10, 4), dpi=110, layout="constrained")
    axes = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for ax, name in zip(axes, names, strict=True):
        rows = {modes: entries for (each, modes), entries in results.items() if each == name}
        for label, (solvers, style) in CURVES.items():
            points = {m: entry for m in rows if (entry := best(rows[m], solvers)) is not None}
            _curve(ax, points, {"markersize": 5, "label": label, **style})
        ax.axhspan(BUDGET, 4.5 * BUDGET, color="0.94", zorder=0)
        ax.set(xscale="log", yscale="log", xlabel="modes", ylim=(50, 4.5 * BUDGET))
        ax.set_xlim(min(rows) / 1.3, max(rows) * 1.5)
        ax.set_title(TITLES[name], fontsize=11)
        ax.set_xticks(list(rows), [f"{modes:,}" for modes in rows])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.grid(True, alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("evaluations to the tolerance")
    handles = axes[0].get_legend_handles_labels()[0]
    handles.append(Line2D([], [], color="0.3", marker="x", linestyle="", label="over budget"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def _curve(ax, points: dict[int, Entry], style: dict) -> None:
    solved = {m: entry.evaluations for m, entry in points.items() if entry.evaluations < math.inf}
    ax.plot(list(solved), list(solved.values()), **style)
    # Each solver has its own height in the band, so that crosses do not hide one another.
    height = BUDGET * 1.4 ** list(CURVES).index(style["label"])
    for modes in points.keys() - solved.keys():
        ax.plot(modes, height, "x", color=style["color"], markeredgewidth=2)
        if solved:
            x, y = zip(list(solved.items())[-1], (modes, height), strict=True)
            ax.plot(x, y, color=style["color"], alpha=0.3)


def _cell(entry: Entry, row: Row, least: float) -> str:
    def count(value: float) -> str:
        return f"{value:,.0f}" if value < math.inf else f">{row.budget:,}"

    counts = sorted(run.evaluations for run in entry.runs)
    text = count(entry.evaluations)
    if entry.evaluations == least < math.inf:
        text = f"**{text}**"
    if "modes" in entry.setting.keywords:
        text += f" at {entry.setting.keywords['modes']}"
    if counts[0] != counts[-1]:
        text += f"<br><sub>{count(counts[0])}\N{EN DASH}{count(counts[-1])}</sub>"
    return text


def _ratio(theirs: float, ours: float) -> float | str:
    return theirs / ours if max(theirs, ours) < math.inf else "over budget"


def _seconds(entry: Entry) -> float | str:
    return entry.seconds if entry.seconds < math.inf else "over budget"
