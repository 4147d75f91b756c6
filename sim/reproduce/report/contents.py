"""The contents of reproduction.json."""

import math
import platform
import re
from numbers import Integral

from fedeeg import VERSION
from fedeeg.aliases import Json
from sim.evaluation.digests import versions
from sim.reproduce.reproduction import Cell, Paper, Reproduction, Score, Table
from sim.reproduce.request import Request

FORMAT = 1


def describe(name: str, paper: Paper, request: Request, found: Reproduction, command: str) -> Json:
    return {
        "format": FORMAT,
        "paper": name,
        "citation": paper.citation,
        "command": command,
        "dataset": request.dataset,
        "data": found.data,
        "stand_in": bool(found.stand_in),
        "synthetic": bool(found.synthetic),
        "quick": request.quick,
        "seed": request.seed,
        "schedule": found.schedule,
        "target_data": found.target_data,
        "departures": list(found.departures),
        "tables": [_table(table) for table in found.tables],
        "figures": [
            {"caption": caption, "file": _file_name(number, caption)}
            for number, caption in enumerate(found.figures, 1)
        ],
        "device": request.device,
        "versions": {"fedeeg": VERSION, "python": platform.python_version(), **versions()},
    }


def _table(table: Table) -> Json:
    # A short row would put its figures under the wrong headings.
    rows = [[_cell(cell) for cell, _ in zip(row, table.columns, strict=True)] for row in table.rows]
    return {"title": table.title, "columns": list(table.columns), "rows": rows, "note": table.note}


def _cell(cell: Cell) -> object:
    """What is not finite becomes a blank, since JSON has no word for it."""
    if cell is None or isinstance(cell, str):
        return cell
    if isinstance(cell, Score):
        bounds = [_cell(float(bound)) for bound in cell.interval or ()]
        interval = bounds if bounds and None not in bounds else None
        share = _cell(float(cell.value))
        return None if share is None else {"share": share, "interval": interval}
    if isinstance(cell, Integral):
        return int(cell)
    return float(cell) if math.isfinite(cell) else None


def _file_name(number: int, caption: str) -> str:
    words = re.findall(r"[a-z0-9]+", re.split(r"[.,:]", caption.lower())[0])[:4]
    return "-".join(["figure", str(number), *words])[:60] + ".png"
