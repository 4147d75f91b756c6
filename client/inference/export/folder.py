"""The `export` command."""

import hashlib
import json
from pathlib import Path

from client.inference.export.card import model_card
from client.inference.export.conversion import convert, require_extra
from client.inference.export.description import describe
from client.inference.model import open_model
from fedeeg.aliases import Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge

_ONNX, _DESCRIPTION, _CARD = "model.onnx", "preprocessing.json", "model-card.md"


def run_export(model_path: Path, out: Path, *, card_only: bool = False, say: Say) -> None:
    if not card_only:
        require_extra()
    model, sha256 = open_model(model_path), hashlib.sha256(model_path.read_bytes()).hexdigest()
    contents = {_CARD: model_card(model, sha256).encode(errors="replace")}
    _require_room(out, contents[_CARD])
    if not card_only:
        converted = convert(model)
        description = describe(model, converted)
        contents[_ONNX] = converted.content
        contents[_DESCRIPTION] = json.dumps(description, indent=1, ensure_ascii=False).encode()
        say(f"onnxruntime agrees with PyTorch to {converted.difference:.0e} in each probability.")
        if "whitener" in description["inputs"]:
            say(
                f"Beside the windows it takes each person's whitener, which {_DESCRIPTION} "
                "describes. A personalised model holds its own."
            )
    out.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        write_atomically(out / name, content, private=model.is_personal)
    say(f"Wrote {', '.join(contents)} in {out}.")


def _require_room(out: Path, card: bytes) -> None:
    """The card names its model, so an unchanged one shows that the same export is repeated."""
    if (out.exists() and not out.is_dir()) or (out.suffix == ".onnx" and not out.exists()):
        raise InputError(f"--out names a folder for three files, not the file {out}.")
    present = [name for name in (_CARD, _ONNX, _DESCRIPTION) if (out / name).exists()]
    if present and not (_CARD in present and (out / _CARD).read_bytes() == card):
        raise InputError(
            f"{out} holds {abridge(present)} of another model, or edited. Name another folder."
        )
