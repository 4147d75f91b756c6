"""The DataFrame that `evaluate` gives, and how a notebook shows it."""

from collections.abc import Sequence

import pandas as pd

from fedeeg.aliases import Json
from fedeeg.pages.templates import render
from sim.report import wording
from sim.report.plots import figures
from study.target_data import target_data_sentence


class Result(pd.DataFrame):
    """A row for each test subject and arm. Whatever is made from it is a plain DataFrame."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _repr_html_(self) -> str:
        if not (results := self.attrs.get("results")):
            return str(super()._repr_html_())
        drawn, (answer, reasons) = figures(results), wording.verdict(results)
        return render(
            "sim/notebook/result.html.jinja",
            results,
            answer=" ".join([answer, *reasons]),
            warnings=self.attrs.get("warnings", []),
            target_sentence=target_data_sentence(results["target_data"], results["split_by"]),
            figure=drawn.get("subjects") or drawn.get("people"),
            rows=self.to_html(max_rows=200, index=False, border=0, float_format="{:.3f}".format),
        )


def result_of(results: Json, warnings: Sequence[str]) -> Result:
    frame = Result(
        {"subject": subject, "arm": arm, **own, "target_data": results["target_data"]}
        for arm, scores in results["arms"].items()
        for subject, own in scores["subjects"].items()
    )
    frame.attrs |= {"results": results, "warnings": list(warnings)}
    return frame
