"""Results on the terminal."""

from pathlib import Path

from rich import box
from rich.table import Column, Table
from rich.text import Text

from fedeeg import formatting
from fedeeg.aliases import Json
from fedeeg.terminal import plain_console
from sim.privacy.audit import CONFIDENCE
from sim.report import wording
from sim.transfer import curve, files, matrix
from study.diagnosis.wording import auc_text
from study.privacy.accounting import rounded_up
from study.target_data import target_data_sentence


def print_summary(results: Json, out: Path) -> None:
    adaptive = any("before_adaptation" in scores for scores in results["arms"].values())
    by_window = results["level"] == "window"
    table = Table("Arm", box=box.SIMPLE_HEAD, collapse_padding=True)
    more = ["Worst tenth"] * by_window + ["Unadapted"] * adaptive
    for name in ("Balanced accuracy", "95% interval", *more, "Worst site"):
        table.add_column(name, justify="right", no_wrap=name in ("95% interval", "Worst site"))
    for arm, scores in results["arms"].items():
        worst = scores["worst_site"]
        table.add_row(
            arm,
            formatting.percent(scores["balanced_accuracy"]),
            formatting.percent_range(scores["interval"]),
            *[formatting.percent(scores["worst_tenth"])] if by_window else [],
            *[formatting.percent(scores["before_adaptation"]["balanced_accuracy"])]
            if adaptive
            else [],
            Text(f"{formatting.percent(scores['sites'][worst]['balanced_accuracy'])} ({worst})"),
        )
    plain_console().print(table)
    if results["level"] == "subject":
        _print_people(results)
    answer, reasons = wording.verdict(results)
    for text in (
        " ".join([answer, *reasons]),
        target_data_sentence(results["target_data"], results["split_by"]),
        *results["notes"],
    ):
        plain_console().print(Text(text), soft_wrap=False)
    plain_console().print(Text(f"\nReport: {out / 'report.html'}"))


def _print_people(results: Json) -> None:
    table = Table(
        "Arm", "Sensitivity", "Specificity", "AUC", "AUC within sites", box=box.SIMPLE_HEAD
    )
    for arm, scores in results["arms"].items():
        shares = (formatting.percent(scores[key]) for key in ("sensitivity", "specificity"))
        table.add_row(
            arm, *shares, *(auc_text(scores, key).split()[0] for key in ("auc", "within_site_auc"))
        )
    alone = formatting.percent(results["site_alone"]["balanced_accuracy"])
    *others, last = results["classes"]
    about = f"Sensitivity is for {last!r}, and specificity for {others[0]!r}."
    if others[1:]:
        about = f"These are means over {len(others) + 1} classes: {', '.join(results['classes'])}."
    text = (
        f"{about} Chance is {results['chance']:.0%}, and knowing only the site would score {alone}."
    )
    plain_console().print(table, text, soft_wrap=False)


def print_comparison(results: Json, out: Path) -> None:
    title = "Synthetic data" if results["synthetic"] else results["dataset"]
    table = Table(
        _names("Recipe"),
        "Used of test subjects",
        "Mean over subjects",
        "95% interval",
        box=box.SIMPLE_HEAD,
        title=title,
    )
    for name, own in results["recipes"].items():
        table.add_row(
            name,
            own["target_data"],
            formatting.percent(own["mean"]),
            formatting.percent_range(own["interval"]),
        )
    pairs = Table(
        _names("Recipe"),
        _names("Against"),
        "Points",
        "95% interval",
        "p, Holm",
        box=box.SIMPLE_HEAD,
    )
    for pair in results["comparisons"]:
        figures = formatting.points(pair["difference"]), formatting.points_range(pair["interval"])
        pairs.add_row(
            pair["recipe"], pair["against"], *figures, formatting.p_value(pair["p_value_holm"])
        )
    plain_console().print(table, pairs)
    plain_console().print(f"Figures: {out / 'compare.json'}")


def _names(header: str) -> Column:
    """Paths differ at their ends, so none is cut short."""
    return Column(header, overflow="fold")


def print_curve(results: Json, out: Path) -> None:
    columns = dict.fromkeys(f"{point['seconds']:g} s" for point in results["points"])
    table = Table("Of each class", *columns, box=box.SIMPLE_HEAD, title=files.title(results))
    for kind in curve.KINDS:
        own = (point for point in results["points"] if point["calibration"] == kind)
        table.add_row(
            curve.label(results, kind), *(formatting.percent(point["mean"]) for point in own)
        )
    plain_console().print(table, *results["notes"], sep="\n", soft_wrap=False)
    plain_console().print(f"Plot: {out / 'curve.png'}")


def print_audit(audit: Json, out: Path) -> None:
    columns = ("Model", "Attack by", "AUC", "Right", "Epsilon at least", "Claimed")
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for attack in audit["attacks"]:
        privacy, claimed = attack["privacy"], attack["claimed_epsilon"]
        table.add_row(
            f"private per {privacy['unit']}" if privacy else "plain",
            attack["by"],
            "–" if attack["auc"] is None else f"{attack['auc']:.2f}",
            f"{attack['right']}/{attack['guesses']}",
            f"{attack['epsilon_lower_bound']:.2f}",
            "none" if claimed is None else rounded_up(claimed),
        )
    plain_console().print(table)
    notes = [
        f"An AUC of 0.5 is chance. A bound above 0 shows leakage, at {CONFIDENCE:.0%} confidence.",
        "A bound of 0 shows only that this attack failed.",
        *["Give --epsilon to attack a private model too."] * (not audit["attacks"][-1]["privacy"]),
        *["The data is synthetic."] * audit["synthetic"],
    ]
    plain_console().print(" ".join(notes), soft_wrap=False)
    plain_console().print(f"Figures: {out / 'audit.json'}")


def print_matrix(results: Json, out: Path) -> None:
    sites = list(results["trained_at"])
    table = Table("Trained at, tested at", *sites, box=box.SIMPLE_HEAD, title=files.title(results))
    for name, row in matrix.rows_of(results):
        table.add_row(name, *(formatting.percent(row.get(site)) for site in sites))
    plain_console().print(table, *results["notes"], f"Plot: {out / 'matrix.png'}", sep="\n")
