"""The style of every plot, and plots as files and as data URIs."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# As in page.css.
BLUE, ORANGE, GREEN, RED, GREY = "#0b62a4", "#d97706", "#15803d", "#b42318", "#7a828c"
INK, SOFT, RULE, FAINT, GRID_LINE = "#1c232b", "#56606c", "#8a929c", "#c5cbd3", "#e8ebef"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#7c3aed", "#0e7490", GREY, "#a16207")  # for groups
# Told apart by shape too, for print and for colour-blind readers.
ARMS: dict[str, dict[str, Any]] = {
    "federated": {"color": BLUE, "marker": "o", "zorder": 4},
    "pooled": {"color": GREY, "marker": "s", "zorder": 2},
    "local": {"color": ORANGE, "marker": "^", "zorder": 3},
}
WIDTH = 9.4  # inches, which fill a page

_STYLE: Any = {
    "font.size": 9.5,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": RULE,
    "axes.titlesize": 10.5,
    "legend.frameon": False,
    "svg.hashsalt": "fedeeg",  # the same ids every time
    "svg.fonttype": "none",  # the browser's fonts know every script
    "text.parse_math": False,  # a site may be named $x$
    "text.usetex": False,
}
_DRAWING = threading.RLock()  # Matplotlib's settings are global, and pages have threads


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save within this. It serves as a decorator too."""
    with _DRAWING, mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Sizes are in inches."""
    return Figure((width, height), layout="constrained")


def count_axis(axes: Axes) -> None:
    """Whole numbers along the bottom, for rounds and epochs."""
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def short(name: str) -> str:
    """A site's or subject's name, as a label."""
    printable = "".join(filter(str.isprintable, name))
    return printable if len(printable) <= 16 else printable[:15] + "…"


def png(figure: Figure, *, dpi: int = 110, made_by: str = "fedeeg") -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": made_by})
    return content.getvalue()


def data_uri(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@styled()
def drawn(draw: Callable[..., Figure | None], *arguments: Any) -> str | None:
    """What `draw` makes of the arguments, if anything, as an SVG data URI."""
    if not (figure := draw(*arguments)):
        return None
    figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return data_uri(svg.getvalue(), "svg+xml")
