"""A reproduction's folder. What was there before is moved aside, never overwritten."""

import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from fedeeg.aliases import Json
from fedeeg.pages.plots import data_uri, styled
from fedeeg.pages.templates import render
from sim.report.folder import replace_results
from sim.reproduce.report import wording
from sim.reproduce.report.markdown import render_markdown

_DPI = 150
_PAGE_DPI = 98  # at which a figure of the usual width fills the page


def write_folder(out: Path, contents: Json, figures: Sequence[Figure]) -> Path | None:
    """Returns where different, earlier results went, if there were any."""
    pictures = [_png(figure, wording.label(contents)) for figure in figures]
    texts = {
        "tables.md": render_markdown(contents),
        "report.html": _page(contents, figures, pictures),
        "reproduction.json": json.dumps(contents, indent=1, allow_nan=False) + "\n",
    }
    files = {own["file"]: png for own, png in zip(contents["figures"], pictures, strict=True)}
    files |= {name: text.encode(errors="replace") for name, text in texts.items()}
    old = [*sorted(out.glob("figure-[0-9]*.png")), *(out / name for name in texts)]
    return replace_results(out, files, old)


def _png(figure: Figure, label: str) -> bytes:
    """A figure travels without its page, so the label goes on a strip above it."""
    picture = io.BytesIO()
    with styled():
        strip = Figure((figure.get_figwidth(), 0.25))
        strip.text(0.005, 0.5, label, color="#92400e", weight="bold", va="center", size=9)
        pixels = np.vstack([_pixels(part) for part in ([strip, figure] if label else [figure])])
    imsave(picture, pixels, format="png", dpi=_DPI, metadata={"Software": "fedeeg"})
    return picture.getvalue()


def _pixels(figure: Figure) -> np.ndarray:
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _page(contents: Json, figures: Sequence[Figure], pictures: Sequence[bytes]) -> str:
    """With no script and nothing to fetch."""
    images = [
        (round(figure.get_figwidth() * _PAGE_DPI), data_uri(png))
        for figure, png in zip(figures, pictures, strict=True)
    ]
    return render(
        "sim/reproduce/report/report.html.jinja",
        contents,
        contents=contents,
        wording=wording,
        images=images,
    )
