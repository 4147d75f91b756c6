"""The 3D CNN's busiest loops in C, where there is a compiler. PyTorch does the same without one.

They are compiled anew in each process, in a second, so that no stored binary has to be trusted.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

WIDTH, ROWS = 16, 4  # as in product.h
_FLAGS = ("-O3", "-mfma", "-shared", "-fPIC")
_VECTORS = {"AVX2": "-mavx2", "AVX512": "-mavx512f"}
_SOURCES = ("norm.c", "time_convolution.c", "winograd.c")


@cache
def _library() -> ctypes.CDLL | None:
    return _compiled(torch.backends.cpu.get_cpu_capability())


def _compiled(capability: str) -> ctypes.CDLL | None:
    vectors = _VECTORS.get(capability)
    if not (sys.platform == "linux" and vectors and (compiler := shutil.which("cc"))):
        return None
    sources = [Path(__file__).with_name(name) for name in _SOURCES]
    try:
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder, "kernels.so")
            command = [compiler, vectors, *_FLAGS, "-o", str(built), *map(str, sources)]
            subprocess.run(command, capture_output=True, check=True, timeout=600)
            return ctypes.CDLL(str(built))
    except (OSError, subprocess.SubprocessError):
        return None


def are_used(x: Tensor) -> bool:
    """For training on one thread of the CPU, in float32. `x` may have any shape."""
    is_plain = type(x) is Tensor and x.is_cpu and x.dtype == torch.float32
    trains = torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")
    is_wanted = torch.get_num_threads() == 1 and not os.environ.get("FEDEEG_NO_COMPILER")
    return is_plain and trains and is_wanted and _library() is not None


def call(name: str, *arguments: Tensor | int) -> None:
    """Tensors must have the sizes that the C function's comment gives."""
    getattr(_library(), name)(*map(_as_c, arguments))


def _as_c(value: Tensor | int) -> object:
    if not isinstance(value, Tensor):
        return ctypes.c_long(value)
    if not (value.is_cpu and value.is_contiguous() and value.dtype == torch.float32):
        raise TypeError("A kernel takes contiguous float32 tensors on the CPU.")
    return ctypes.c_void_p(value.data_ptr())
