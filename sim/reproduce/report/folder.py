"""A reproduction's folder. What was there before is moved aside, never overwritten."""

import base64
import io
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from models.atomic import write_atomically
from server.report.plots import styled
from sim.evaluation.scores import Json
from sim.output import _move_aside
from sim.reproduce.report import wording
from sim.reproduce.report.markdown import render_markdown
from study.pages import templates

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
    out.mkdir(parents=True, exist_ok=True)
    present = sorted(out.glob("figure-[0-9]*.png"))
    present += [out / name for name in texts if (out / name).exists()]
    differs = any(path.read_bytes() != files.get(path.name) for path in present)
    # Written apart first, so that a full disk leaves the earlier results where they were.
    with tempfile.TemporaryDirectory(prefix=".next-", dir=out) as staging:
        for name, content in files.items():
            write_atomically(Path(staging, name), content)
        earlier = _move_aside(out, present) if differs else None
        for name in files:
            Path(staging, name).replace(out / name)
    return earlier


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
        (round(figure.get_figwidth() * _PAGE_DPI), base64.b64encode(png).decode())
        for figure, png in zip(figures, pictures, strict=True)
    ]
    template = templates("sim.reproduce.report").get_template("report.html.jinja")
    return template.render(contents, contents=contents, wording=wording, images=images)
