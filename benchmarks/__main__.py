"""How much faster fedeeg is than plain implementations of the same work."""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec

_RATIOS = (
    *("cnn3d_step", "camnn_step", "secnn_lstm_step", "dp_step"),
    *("sim_overhead", "sim_vs_flower", "finetune", "tangent_vs_pyriemann"),
)
_MORE = ("sim_vs_pfl", "accuracy", "models", "start_up", "scale")


def _show(name: str, figures: dict[str, float]) -> None:
    print(f"{name}: " + ", ".join(f"{k} {v:.3g}" for k, v in figures.items()), file=sys.stderr)


def _measure(names: list[str], data: str | None, rounds: int) -> dict[str, float | None]:
    from benchmarks import federation, finetune, scale, steps, timing
    from client.learning.device import reproducible

    ratios: dict[str, float | None] = {}
    on_one_core = {
        "cnn3d_step": partial(steps.network_step, "cnn3d"),
        "camnn_step": partial(steps.network_step, "camnn"),
        "secnn_lstm_step": partial(steps.network_step, "secnn-lstm"),
        "dp_step": steps.dp_step,
        "sim_overhead": partial(federation.sim_overhead, data),
        "finetune": partial(finetune.finetune, data),
        "accuracy": partial(federation.same_accuracy, data),
        "models": steps.every_model,
    }
    ours: dict[str, float] = {}
    for name in names:
        figures = {}
        if name in on_one_core:
            with reproducible():
                figures = on_one_core[name]()  # type: ignore[operator]
        elif name == "tangent_vs_pyriemann":
            if data and find_spec("pyriemann"):
                from benchmarks.riemann import tangent_vs_pyriemann

                with reproducible():
                    figures = tangent_vs_pyriemann(data)
            else:
                print(f"{name} was not measured: it needs eegmat and pyRiemann.", file=sys.stderr)
                ratios[name] = None
        elif name == "start_up":
            run = partial(subprocess.run, check=True, capture_output=True)
            helps = {
                p: partial(run, [sys.executable, "-m", p, "--help"])
                for p in ("sim", "client", "server")
            }
            figures = timing.race(helps, 5)
        elif name == "scale":
            for case in scale.scale():
                _show(*case)
        elif why := federation.missing(peer := name.removeprefix("sim_vs_")):
            print(f"{name} was not measured: {why}.", file=sys.stderr)
            ratios[name] = None
        else:
            ours = ours or federation.whole_study("ours", data, rounds)
            theirs = federation.whole_study(peer, data, rounds)
            figures = {"ratio": theirs["seconds"] / ours["seconds"]}
            figures |= {
                f"{who} {k}": v
                for who, own in (("ours", ours), (peer, theirs))
                for k, v in own.items()
            }
        if figures:
            _show(name, figures)
        if "ratio" in figures:
            ratios[name] = round(figures["ratio"], 3)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"default: {' '.join(_RATIOS)}; also {' '.join(_MORE)}"
    )
    parser.add_argument("--json", action="store_true", help="print the ratios as JSON too")
    parser.add_argument("--data", help="eegmat's folder; default: that in $FEDEEG_DATA")
    parser.add_argument("--rounds", type=int, default=20, help="of the 24-site study")
    options = parser.parse_args()
    if unknown := set(options.names) - {*_RATIOS, *_MORE}:
        parser.error(f"there is no benchmark {unknown.pop()}")
    shared = os.environ.get("FEDEEG_DATA")
    if not (data := options.data or (shared and f"{shared}/eegmat")):
        print("Without --data, the studies use synthetic data and not eegmat.", file=sys.stderr)
    ratios = _measure(options.names or list(_RATIOS), data, options.rounds)
    if options.json:
        print(json.dumps(ratios))


if __name__ == "__main__":
    main()
