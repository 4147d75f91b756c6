"""From the command's options to a base's file."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import track

from client.learning.device import reproducible
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, suggest
from models.bases import FILE_NAME, Base, Provenance
from models.networks.bases import BASES, PRESETS, SFREQ
from models.weights import all_finite
from sim.pretrain import recorded
from sim.pretrain.generated import Batch, generated
from sim.pretrain.imagenet import imagenet_base
from sim.pretrain.training import SETTLING, STEPS, pretrain


def run_pretrain(
    name: str,
    out: Path,
    *,
    dataset: str | None = None,
    data: Path | None = None,
    subjects: Sequence[str] = (),
    steps: int | None = None,
    seed: int = 0,
    imagenet: str | None = None,
    console: Console,
) -> Path:
    """Returns the base's file."""
    path = out / FILE_NAME
    if name not in BASES:
        raise InputError(f"There is no base for {name!r}. {suggest(name, BASES)}")
    if path.exists() or out.is_file():
        raise InputError(
            f"{path if path.exists() else out} exists, and studies may need it. Use another --out."
        )
    if imagenet and (name != "camnn" or dataset or data or subjects or steps is not None):
        raise InputError("--imagenet is for --model camnn, and takes no data or steps.")
    out.mkdir(parents=True, exist_ok=True)
    if imagenet:
        base = imagenet_base(imagenet)
    else:
        with reproducible():
            batches, record = _signals(dataset, data, subjects, seed, console)
            steps = STEPS if steps is None else steps
            shown = track(
                batches, f"Pretraining {name}", steps or SETTLING, console=console, transient=True
            )
            weights = pretrain(name, shown, steps, seed)
        if not all_finite(weights):
            raise InputError("Pretraining diverged, so no base was written. Try another --seed.")
        record["saw"] += ", without being trained" * (not steps)
        about = Provenance(name=name, presets=tuple(PRESETS), sfreq=SFREQ, **record)
        base = Base(about=about, weights=weights)
    write_atomically(path, base.to_bytes(), private=not base.about.public)
    console.print(f"Wrote {path}, which has seen {base.about.saw}.")
    if not base.about.public:
        console.print("It can reveal something of those recordings, so protect it like them.")
    console.print(f"Next: fedeeg-sim run --dataset NAME --start-from {path}")
    return path


def _signals(
    dataset: str | None, data: Path | None, subjects: Sequence[str], seed: int, console: Console
) -> tuple[Iterator[Batch], Json]:
    """Real signals take turns with generated ones, which keep the base fit for any montage."""
    if subjects and dataset in (None, "folder"):
        raise InputError(
            "--subjects is for a public --dataset. In a folder, use ignore in site.toml."
        )
    if not (dataset or data):
        return generated(seed), {"saw": "only generated signals", "public": True}
    if dataset and dataset != "folder":
        real = recorded.from_dataset(dataset, data, subjects)
    elif data:
        real = recorded.from_folder(data, console.print)
    else:
        raise InputError("Name the folder of recordings with --data.")
    both = zip(recorded.batches(real, seed), generated(seed), strict=False)
    saw = f"generated signals and {real.record['saw']}"
    return itertools.chain.from_iterable(both), real.record | {"saw": saw}
