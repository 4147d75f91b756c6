"""Converting a model to ONNX, and checking the result against PyTorch in onnxruntime."""

import importlib.util
import logging
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from client.inference.export.graph import Graph
from client.inference.model import Model
from client.learning.alignment import aligned_inputs, whitener
from fedeeg.errors import InputError

OPSET = 18
_NEEDED = ("onnx", "onnxscript", "onnxruntime")
_TOLERANCE = 1e-3  # of the largest logit
_CHECKED = 7  # windows


@dataclass(frozen=True)
class Converted:
    content: bytes
    whitener: Tensor | None  # an example, of the shape that the model aligns with
    difference: float  # the largest, in any probability


def require_extra() -> None:
    if missing := [name for name in _NEEDED if importlib.util.find_spec(name) is None]:
        raise InputError(
            f'ONNX needs {", ".join(missing)}. Run pip install ".[export]" in fedeeg\'s folder, or '
            "give --card-only."
        )


def session(content: bytes) -> Any:
    """onnxruntime reports to Microsoft unless it is told not to before it loads."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # for Windows builds that ignore the variable
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def _noise(model: Model, seed: int) -> np.ndarray:
    """Like EEG in amplitude, spectrum and correlation, and no one's."""
    rng, spec = np.random.default_rng(seed), model.saved.spec
    spectra = np.fft.rfft(rng.normal(size=(_CHECKED, spec.n_chans, spec.n_times)))
    signals = np.fft.irfft(spectra / np.sqrt(1 + np.arange(spectra.shape[-1])), spec.n_times)
    signals = rng.normal(size=(spec.n_chans, spec.n_chans)) @ signals
    return (15 * signals / signals.std()).astype(np.float32)


def convert(model: Model) -> Converted:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # the exporter may load onnxruntime by itself
    saved, network = model.saved, model.saved.build()
    given = model.aligns and saved.whitener is None

    def example(seed: int) -> tuple[dict[str, np.ndarray], Tensor | None]:
        signals = _noise(model, seed)
        own = whitener(network, signals) if given else saved.whitener
        more = {"whitener": own.numpy()} if own is not None and given else {}
        return {"windows": signals, **more}, own

    feeds, own = example(0)
    content = _exported(Graph(saved, own).eval(), feeds, saved.spec.name)
    (feeds, own), running, difference = example(1), session(content), 0.0
    for count in (1, _CHECKED - 1):  # neither is the size that it was exported with
        signals = feeds["windows"][:count]
        with torch.no_grad():
            expected = network(torch.from_numpy(aligned_inputs(network, signals, own)))
        probabilities, logits = running.run(None, feeds | {"windows": signals})
        error = abs(logits - expected.numpy()).max()
        if not error <= _TOLERANCE * max(float(expected.abs().max()), 1e-3):
            raise InputError(
                f"As ONNX, this {saved.spec.name} differs from PyTorch by {error:.2g} in a logit, "
                "so nothing was written. Try the versions in constraints.txt."
            )
        difference = max(difference, abs(probabilities - expected.softmax(dim=1).numpy()).max())
    return Converted(content, own, float(difference))


def _exported(graph: Graph, feeds: dict[str, np.ndarray], name: str) -> bytes:
    """The ONNX file. `feeds` has windows (n, n_chans, n_times) in µV, and may have a whitener."""
    log = logging.getLogger("torch.onnx")  # it lists the packages that it could also have used
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):  # about PyTorch's own internals
            program = torch.onnx.export(
                graph,
                tuple(torch.tensor(value) for value in feeds.values()),
                input_names=list(feeds),
                output_names=["probabilities", "logits"],
                dynamic_shapes=[{0: "n_windows"}, None][: len(feeds)],
                opset_version=OPSET,
                optimize=False,  # a runtime does that by itself
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise InputError(
            f"This PyTorch cannot convert {name} to ONNX. Try the versions in constraints.txt."
        ) from error
    finally:
        log.setLevel(level)
    assert program is not None
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    ClearMetadataAndDocStringPass()(program.model)  # its stack traces hold this machine's paths
    return program.model_proto.SerializeToString()
