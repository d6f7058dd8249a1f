"""cupy.ndarray: it refuses what CuPy's refuses, and reports each wait and transfer."""

import functools
import inspect
import operator
import re
from types import SimpleNamespace

import numpy as np

try:
    import cupy as real_cupy
except ImportError:
    real_cupy = None

_VIEWS = ["diagonal", "ravel", "reshape", "squeeze", "swapaxes", "transpose"]
_METHODS = ["all", "any", "astype", "conj", "copy", "fill", "max", "mean", "min", "sum", "take"]
_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "pow", "matmul", "and", "or"]


@functools.cache
def require_in_cupy(path, keywords=()):
    """The installed CuPy has this name, and it takes these keywords."""
    if real_cupy is None:
        return
    target = operator.attrgetter(path)(real_cupy)
    try:
        accepted = str(inspect.signature(target))
    except (TypeError, ValueError):  # compiled functions give theirs in the docstring
        accepted = (target.__doc__ or "").split("\n\n")[0]
    for keyword in keywords:
        assert re.search(rf"\b{keyword}\b", accepted), f"cupy.{path} takes no {keyword}: {accepted}"


class ndarray:
    __array_ufunc__ = None  # NumPy must not compute on it

    def __init__(self, machine, array, device):
        self.machine, self.array, self.device = machine, array, SimpleNamespace(id=device)

    def __getattr__(self, name):
        if name in ("dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides"):
            return getattr(self.array, name)
        if name in ("real", "imag", "T"):
            return self.machine.wrap(getattr(self.array, name), self.device.id)
        if name not in _VIEWS + _METHODS:
            raise AttributeError(name)

        def method(*arguments, **keywords):
            require_in_cupy(f"ndarray.{name}", tuple(keywords))
            if name in _VIEWS:
                return self.machine.wrap(getattr(self.array, name)(*arguments), self.device.id)
            return self.machine.compute(
                name, getattr(np.ndarray, name), (self, *arguments), keywords
            )

        return method

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __dlpack__(self, **keywords):
        return self

    def __len__(self):
        return len(self.array)

    def __repr__(self):
        return f"<device array {self.dtype}{self.shape}>"

    def get(self):
        self.machine.make_context(self.machine.current)  # CuPy goes back to it after the copy
        self.machine.synchronize()
        self.machine.downloads.append(self.nbytes)
        return self.array.copy()

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        parts = [self.machine.upload(p) if isinstance(p, np.ndarray | list) else p for p in parts]
        self.machine.syncs += any(isinstance(p, ndarray) and p.dtype == bool for p in parts)
        return tuple(self.machine.unwrap(p) if isinstance(p, ndarray) else p for p in parts)

    def __getitem__(self, index):
        index = self._index(index)
        index = (
            index if any(part is ... for part in index) else (*index, ...)
        )  # a 0-d view, as in CuPy
        return self.machine.wrap(self.array[index], self.device.id)

    def __setitem__(self, index, value):
        target, index = self.machine.unwrap(self), self._index(index)
        self.machine.note_launch("copy", [value, value])
        target[index] = self.machine.unwrap(value)
        self.machine.note_copy(self.machine.unwrap(value), np.asarray(target[index]))

    def __iter__(self):
        return (self[i] for i in range(len(self)))


def _operation(name, function, *, reflected=False):
    def method(*operands):
        return operands[0].machine.compute(
            name, function, operands[::-1] if reflected else operands, {}
        )

    setattr(ndarray, f"__{name}__", method)


for _name in (
    *_BINARY,
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "abs",
    "neg",
    "invert",
    "iadd",
    "isub",
    "imul",
    "itruediv",
):
    _operation(_name, getattr(operator, f"__{_name}__"))
for _name in _BINARY:
    _operation(f"r{_name}", getattr(operator, f"__{_name}__"), reflected=True)
for _name, _type in (("float", float), ("int", int), ("bool", bool), ("complex", complex)):
    setattr(ndarray, f"__{_name}__", lambda self, convert=_type: convert(self.get()))
