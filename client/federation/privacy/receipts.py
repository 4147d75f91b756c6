"""Each study's latest entry in the ledger, noted outside it, with the reply that it paid for."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

import safetensors.torch
import torch
from pydantic import ValidationError

from client.federation.membership.home import Home
from fedeeg.atomic import write_atomically
from models.weights import prefixed, under
from study.messages import Update
from study.schema import Table

_METRICS = ("n_windows", "loss", "validation")


class Receipt(Table):
    format: Literal[1] = 1
    entry: str  # its hash
    unused: bool = False  # nothing has come of it yet, not even an error
    order: str | None = None  # the digest of the order that the stored reply answers
    reply: str | None = None  # and that reply's


class Receipts:
    """One that is lost or damaged saves nothing, so the next update is charged anew."""

    def __init__(self, home: Home) -> None:
        self._folder = home.path / "receipts"

    def all(self) -> Iterator[tuple[Path, Receipt]]:
        for path in sorted(self._folder.glob("*.json")):
            if receipt := self.of(path.stem):
                yield path, receipt

    def of(self, study: str) -> Receipt | None:
        with suppress(FileNotFoundError, ValidationError):
            return Receipt.model_validate_json((self._folder / f"{study}.json").read_bytes())
        return None

    def write(self, study: str, receipt: Receipt) -> None:
        self._folder.mkdir(exist_ok=True)
        write_atomically(self._folder / f"{study}.json", receipt.model_dump_json().encode())

    def store(self, study: str, entry: str, order: str, update: Update) -> None:
        told = {key: getattr(update, key) for key in _METRICS}
        metrics = {
            k: torch.tensor(v, dtype=torch.float64) for k, v in told.items() if v is not None
        }
        content = safetensors.torch.save(
            prefixed("weights", update.weights)
            | prefixed("sums", {key: value.contiguous() for key, value in update.sums.items()})
            | prefixed("metrics", metrics)
        )
        write_atomically(self._folder / f"{study}.safetensors", content, private=True)
        digest = hashlib.sha256(content).hexdigest()
        self.write(study, Receipt(entry=entry, order=order, reply=digest))

    def stored(self, study: str, order: str) -> Update | None:
        """The reply that this very order got last."""
        path, receipt = self._folder / f"{study}.safetensors", self.of(study)
        if not (receipt and receipt.order == order and path.exists()):
            return None
        if hashlib.sha256(content := path.read_bytes()).hexdigest() != receipt.reply:
            return None
        tensors = dict(sorted(safetensors.torch.load(content).items()))
        metrics = {key: value.item() for key, value in under("metrics", tensors).items()}
        return Update(
            weights=under("weights", tensors),
            sums=under("sums", tensors),
            n_windows=int(metrics["n_windows"]) if "n_windows" in metrics else None,
            loss=metrics.get("loss"),
            validation=metrics.get("validation"),
        )
