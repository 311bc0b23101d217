"""The look that all figures share. Figures are made without pyplot, so they need no display and leak no state."""

import io
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from linkfit_scorer.errors import UnsupportedError

try:
    import matplotlib
    from cycler import cycler
    from matplotlib.figure import Figure
except ImportError:
    raise UnsupportedError('Plots and reports need Matplotlib. Install linkfit with the extra "plot".') from None

__all__ = [
    "BLUE",
    "GREY",
    "ORANGE",
    "PALE",
    "Figure",
    "as_svg",
    "canvas",
    "fix_margins",
    "label",
    "name_ticks",
    "panels",
    "rows_canvas",
    "styled",
]

P = ParamSpec("P")

BLUE = "#2563a8"
ORANGE = "#d1701f"
GREY = "#6b7280"
PALE = "#d9dee6"
_LONGEST_LABEL = 28
_LONGEST_TITLE = 40  # characters, that fit a figure's width at the usual size
_SHORT_NAME = 11  # characters, that fit a fixed margin even when they are slanted
_MOST_LEVEL_CHARACTERS = 50  # Names that take more room than this would overlap, so they are slanted.
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, "#2f8f6b", "#a8436f", "#7a5ea8", "#8a7a2b", GREY]),
    "axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": GREY, "axes.axisbelow": True,
    "axes.grid": True, "grid.color": "#eceff3", "axes.titlelocation": "left", "axes.titleweight": "bold",
    "axes.titlesize": 11, "font.size": 9.5, "legend.frameon": False,
    "text.parse_math": False,  # A "$" in a column's name is just a dollar.
    "axes.formatter.use_mathtext": False,
}  # fmt: skip


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks call this. Without it they show only the figures of pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


def as_svg(figure: Figure) -> bytes:
    """Its text stays text, which makes it a third of the size, and lets the browser supply any script's letters."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "linkfit"}):
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return image.getvalue()


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Make a drawing function use linkfit's style, and leave Matplotlib's settings as they were."""

    @wraps(draw)
    def in_style(*arguments: P.args, **options: P.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*arguments, **options)

    return in_style


def canvas(title: str, x: str = "", y: str = "", height: float = 3.4) -> tuple[Figure, Any]:
    """Make a figure with one pair of axes, which `x` and `y` label."""
    figure = _Figure(figsize=(5.2, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=11 if len(title) <= _LONGEST_TITLE else 9)
    return figure, axes


def panels(title: str, count: int, x: str, y: str) -> tuple[Figure, list[Any]]:
    """Make a figure with so many pairs of axes, which share their limits. It is near to square."""
    if count == 1:
        figure, axes = canvas(title, x, y)
        return figure, [axes]
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(1.2 + 2.1 * columns, 0.8 + 1.9 * rows), layout="constrained")
    grid = list(np.ravel(figure.subplots(rows, columns, sharex=True, sharey=True)))
    for unused in grid[count:]:
        unused.remove()
    for axes in grid[count - columns : count]:  # These are the lowest of their columns.
        axes.tick_params(labelbottom=True)
    figure.suptitle(title, x=0.02, ha="left", fontweight="bold", fontsize=11)
    figure.supxlabel(x, fontsize="medium")
    figure.supylabel(y, fontsize="medium")
    return figure, grid[:count]


def label(text: object) -> str:
    """Make a user's text printable, and short enough for an axis. Its end stays, since that names a level."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    if len(shown) <= _LONGEST_LABEL:
        return shown
    start = _LONGEST_LABEL // 3
    return shown[:start] + "\u2026" + shown[start + 1 - _LONGEST_LABEL :]


def name_ticks(axes: Any, names: list[str]) -> None:
    """Name the places 0, 1, 2... along the bottom."""
    is_slanted = (max(map(len, names)) + 1) * len(names) > _MOST_LEVEL_CHARACTERS
    axes.set_xticks(range(len(names)), names, rotation=40 if is_slanted else 0, ha="right" if is_slanted else "center")


def fix_margins(figure: Figure) -> None:
    """Measuring a figure's texts takes most of its time. That counts in a report of many terms, and few need it."""
    names = figure.axes[0].xaxis.get_major_formatter().format_ticks(list(figure.axes[0].get_xticks()))
    if max(map(len, names), default=0) <= _SHORT_NAME:
        figure.set_layout_engine(None)
        figure.subplots_adjust(left=0.15, right=0.85 if len(figure.axes) > 1 else 0.97, bottom=0.24, top=0.91)


def rows_canvas(title: str, x: str, names: list[str]) -> tuple[Figure, Any]:
    """Make a figure with one row per name, from the top, and a line at 0."""
    figure, axes = canvas(title, x, height=max(2.4, 1.1 + 0.21 * len(names)))
    axes.set_yticks(range(len(names)), map(label, names))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return figure, axes
