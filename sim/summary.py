"""The end of a run, on the terminal."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from server.report import wording
from sim.evaluation.scores import Json


def print_summary(console: Console, results: Json, out: Path) -> None:
    adaptive = any("before_adaptation" in scores for scores in results["arms"].values())
    table = Table("Arm", box=box.SIMPLE_HEAD)
    for name in ("Balanced accuracy", "95% interval", *["Unadapted"] * adaptive, "Worst site"):
        table.add_column(name, justify="right")
    for arm, scores in results["arms"].items():
        worst = scores["worst_site"]
        table.add_row(
            arm,
            wording.percent(scores["balanced_accuracy"]),
            wording.percent_range(scores["interval"]),
            *[wording.percent(scores["before_adaptation"]["balanced_accuracy"])]
            if adaptive
            else [],
            Text(f"{wording.percent(scores['sites'][worst]['balanced_accuracy'])} ({worst})"),
        )
    console.print(table)
    answer, reasons = wording.verdict(results)
    for text in (" ".join([answer, *reasons]), wording.target_data(results), *results["notes"]):
        console.print(Text(text), soft_wrap=False)
    console.print(Text(f"\nReport: {out / 'report.html'}"))
