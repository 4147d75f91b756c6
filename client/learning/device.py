"""Where training runs: the device, its precision and memory, and the threads."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache

import torch
from threadpoolctl import threadpool_limits

from client.learning.examples import Examples
from fedeeg.disk_array import DiskArray
from fedeeg.errors import InputError
from study.schema import Training

_DATA_SHARE = 0.5  # of a GPU's free memory; the rest is for the model's activations
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for them


def choose_device(wanted: str) -> str:
    if wanted == "cuda" and not torch.cuda.is_available():
        raise InputError("--device cuda: this PyTorch finds no CUDA GPU. Use --device cpu.")
    return "cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu"


def precision(device: torch.device, training: Training) -> AbstractContextManager:
    """bfloat16 on a GPU that has it in hardware. It has float32's range, so needs no scaling."""
    quicker = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    if training.precision == "auto" and quicker:
        return torch.autocast("cuda", torch.bfloat16)
    return nullcontext()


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
def reproducible(threads: int = 1) -> Iterator[None]:
    """Sums that are shared among threads round differently with each number of threads."""
    _keep_freed_memory()
    before, cudnn = torch.get_num_threads(), torch.backends.cudnn.deterministic
    torch.set_num_threads(threads)
    torch.backends.cudnn.deterministic = True
    try:
        with threadpool_limits(threads):
            yield
    finally:
        torch.set_num_threads(before)
        torch.backends.cudnn.deterministic = cudnn
