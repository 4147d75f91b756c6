"""Where training runs: the device, its precision and memory, and the threads."""

import ctypes
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from client.learning.examples import Examples
from fedeeg.aliases import Say
from fedeeg.disk_array import DiskArray
from fedeeg.errors import InputError
from study.schema import Training

_DATA_SHARE = 0.5  # of a GPU's free memory; the rest is for the model's activations
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for them


def choose_device(wanted: str, say: Say = lambda text: None) -> str:
    """`say` hears of a GPU that is passed over."""
    if wanted == "cpu":
        return "cpu"
    if not (why := why_no_gpu()):
        return "cuda"
    if wanted == "cuda":
        raise InputError(f"--device cuda: {why} Use --device cpu.")
    if torch.cuda.is_available() or _has_driver():
        say(f"The GPU is not used: {why}")
    return "cpu"


def device_in_words(device: str) -> str:
    return "the CPU" if device == "cpu" else f"the GPU, {torch.cuda.get_device_name()}"


def why_no_gpu() -> str:
    """Empty if every card can train. PyTorch offers a card even if it has no kernels for it."""
    if torch.cuda.is_available():
        faults = (_fault_of(number) for number in range(torch.cuda.device_count()))
        return next(filter(None, faults), "")
    if not _has_driver():
        return "this PyTorch finds no CUDA GPU."
    if not torch.version.cuda:
        return "this PyTorch is the CPU build, so it finds no CUDA GPU. Install again with --gpu."
    return (
        "NVIDIA's driver is installed, but PyTorch finds no CUDA GPU. The driver may be too old, "
        "or the card is hidden by CUDA_VISIBLE_DEVICES or by a service's PrivateDevices=yes."
    )


def _has_driver() -> bool:
    return shutil.which("nvidia-smi") is not None


def _fault_of(number: int) -> str:
    try:
        _try_out(torch.device("cuda", number))
    except (RuntimeError, AssertionError) as error:
        said = str(error).strip().partition("\n")[0]
        return (
            f"GPU {number} fails with this build of PyTorch ({said}). Install a build that "
            "supports the card, or leave the card out of CUDA_VISIBLE_DEVICES."
        )
    return ""


def _try_out(device: torch.device) -> None:
    """PyTorch's own kernels, cuDNN's and cuBLAS's. An error shows only once a value is read."""
    x = torch.ones(2, 2, 8, device=device)
    (torch.conv1d(x, x[..., :3]) @ x[..., :6].mT).sum().item()


def uses_bfloat16(device: torch.device, training: Training) -> bool:
    """On a GPU that has it in hardware. It has float32's range, so a loss needs no scaling."""
    is_wanted = training.precision == "auto" and device.type == "cuda"
    return is_wanted and torch.cuda.is_bf16_supported(including_emulation=False)


@contextmanager
def precision(model: nn.Module, training: Training) -> Iterator[None]:
    """For a forward pass. Recurrent layers stay in float32.

    Under autocast, cuDNN runs them in float16 whatever type was asked for, and small gradients
    would vanish.
    """
    device = next(model.parameters()).device
    with ExitStack() as stack:
        if uses_bfloat16(device, training):
            stack.enter_context(torch.autocast(device.type, torch.bfloat16))
            for layer in model.modules():
                if isinstance(layer, nn.RNNBase):
                    stack.enter_context(_in_float32(layer, device))
        yield


@contextmanager
def _in_float32(layer: nn.Module, device: torch.device) -> Iterator[None]:
    def widened(value: Any) -> Any:
        if isinstance(value, Tensor | PackedSequence):
            return value.float()
        return tuple(map(widened, value)) if isinstance(value, tuple) else value

    def before(_: nn.Module, given: tuple, named: dict) -> tuple[tuple, dict]:
        torch.set_autocast_enabled(device.type, False)
        return widened(given), {name: widened(value) for name, value in named.items()}

    def after(*_: object) -> None:
        torch.set_autocast_enabled(device.type, True)

    with (
        layer.register_forward_pre_hook(before, with_kwargs=True),
        layer.register_forward_hook(after),
    ):
        yield


def on_device(examples: Examples, device: str) -> Examples:
    """The inputs move once if they fit, and otherwise a batch at a time."""
    if device == "cpu" or isinstance(examples.inputs, DiskArray):
        return examples
    if examples.inputs.nbytes > _DATA_SHARE * torch.cuda.mem_get_info()[0]:
        return examples
    return replace(examples, inputs=torch.tensor(examples.inputs, device=device))


@contextmanager
def explaining_memory() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(
            "The GPU ran out of memory. Lower training.batch_size or --jobs, stop other programs "
            "that use it, or give --device cpu. Finished folds and rounds are kept."
        ) from error


@cache
def _keep_freed_memory() -> None:
    """glibc returns each step's buffers to the system, and faulting them in costs a third more."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 2**25)
            mallopt(_TRIM_THRESHOLD, 2**29)


@contextmanager
def _without_tf32() -> Iterator[None]:
    """By default a GPU rounds the inputs of float32 convolutions to ten bits."""
    before = True, "highest"
    with suppress(RuntimeError):  # PyTorch does not tell them if its newer switches were used
        before = torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()
    torch.backends.cudnn.allow_tf32 = False
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = before[0]
        torch.set_float32_matmul_precision(before[1])


@contextmanager
def reproducible(threads: int = 1) -> Iterator[None]:
    """Sums that are shared among threads round differently with each number of threads."""
    _keep_freed_memory()
    before, cudnn = torch.get_num_threads(), torch.backends.cudnn.deterministic
    torch.set_num_threads(threads)
    torch.backends.cudnn.deterministic = True
    try:
        with threadpool_limits(threads), _without_tf32():
            yield
    finally:
        torch.set_num_threads(before)
        torch.backends.cudnn.deterministic = cudnn
