"""A digest of a researcher's code and all the values that it reads, so that a run can resume.

Names and files will not do: a notebook redefines a class under its name, or changes a constant in
another cell. What cannot be looked into gets a digest that never comes again.
"""

import dis
import functools
import logging
import sys
import sysconfig
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch.nn.utils import parametrize

from fedeeg.digest import digest_of

_OURS = ("fedeeg", "models", "study", "client", "server", "sim")
_STANDARD = sysconfig.get_path("stdlib")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
# What Python adds to a class, and does not decide what it does.
_INCIDENTAL = {
    "__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__annotations__",
    "__slotnames__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__",
}  # fmt: skip


def fingerprint(*given: Any) -> str | None:
    """None if something among them cannot be looked into."""
    try:
        return digest_of(_Walk().parts(given))
    except Exception:  # such as a lock or an open file, whatever it raises
        return None


def _is_library(name: str | None) -> bool:
    """Whether the module is installed, so that its file and version say what it does."""
    if (module := sys.modules.get(name or "")) is None or name == "__main__":
        return False
    file, top = getattr(module, "__file__", None) or "", str(name).partition(".")[0]
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    is_standard = top in sys.stdlib_module_names and (not file or file.startswith(_STANDARD))
    return bool(installed) or is_standard or top in (*_OURS, "torch", "numpy")


def _installed(name: str) -> str:
    file = getattr(sys.modules[name], "__file__", None)
    version = getattr(sys.modules[name.partition(".")[0]], "__version__", "")
    changed = Path(file).stat().st_mtime_ns if file and Path(file).is_file() else 0
    return f"{name} {version} {changed}"


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each, so that no id is used again

    def parts(self, value: Any) -> Iterator[str | bytes | np.ndarray]:
        if type(value) in _PLAIN:
            yield repr(value)
        elif type(value) is tuple:  # equal ones may or may not be one object
            yield f"tuple of {len(value)}"
            for item in value:
                yield from self.parts(item)
        elif id(value) in self._seen:
            yield f"again {self._seen[id(value)][0]}"
        else:
            self._seen[id(value)] = len(self._seen), value
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                yield from (f"{value.shape}", value.ravel())
            else:
                yield type(value).__name__
                yield from self.parts(_contents(value))


def _contents(value: Any) -> Any:
    if torch.nn.parameter.is_lazy(value) or isinstance(value, logging.Logger):
        return None
    if isinstance(value, torch.Tensor):
        numbers = value.detach().cpu().to(torch.promote_types(value.dtype, torch.float32))
        return str(value.dtype), value.requires_grad, numbers.numpy()
    if isinstance(value, torch.nn.Module) and parametrize.is_parametrized(value):
        return type(value).__bases__, vars(value)  # PyTorch refuses to reduce it
    if type(value) in (list, dict):
        return tuple(value.items() if isinstance(value, dict) else value)
    if type(value) in (set, frozenset):
        return tuple(sorted(digest_of(_Walk().parts(item)) for item in value))
    if isinstance(value, CodeType):
        return (
            value.co_code,
            value.co_consts,
            value.co_names,
            value.co_varnames,
            value.co_exceptiontable,
        )
    if isinstance(value, ModuleType):
        if _is_library(value.__name__):
            return _installed(value.__name__)
        return {key: own for key, own in vars(value).items() if not key.startswith("__")}
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, type):
        if _is_library(value.__module__) and "<locals>" not in value.__qualname__:
            return _installed(value.__module__), value.__qualname__
        own = {key: part for key, part in vars(value).items() if key not in _INCIDENTAL}
        return value.__name__, value.__bases__, own
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return value.func
    if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
        return value.__wrapped__
    reduced = value.__reduce_ex__(4)  # what a copy would be made from
    if isinstance(reduced, str):
        return getattr(value, "__module__", None), reduced
    return tuple(tuple(part) if isinstance(part, Iterator) else part for part in reduced)


def _function(function: FunctionType) -> Any:
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    bound = (function.__code__, function.__defaults__, function.__kwdefaults__, cells)
    if _is_library(home := function.__globals__.get("__name__")):
        return _installed(str(home)), bound  # a decorator's cells hold the function inside it
    steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imported = sorted({step.argval for step in steps if step.opname == "IMPORT_NAME"})
    names = {
        name: function.__globals__[name] for name in sorted(read & function.__globals__.keys())
    }
    return bound, names, vars(function), tuple(map(import_module, imported))
