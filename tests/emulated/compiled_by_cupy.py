"""Which kernels CuPy would compile for a call. This is a model of it, and no measurement.

It has one for each operation, set of types, and layout once adjoining axes have been merged.
"""

import numpy as np

_NO_KERNEL = {"empty", "empty_like", "zeros", "zeros_like", "broadcast_to", "flip", "moveaxis"}
_PRODUCTS = {"matmul", "rmatmul", "tensordot"}  # cuBLAS, after a copy of what is not contiguous
_REARRANGING = {"roll", "fftshift", "ifftshift", "take", "sort", "argsort", "searchsorted", "fill"}
_REARRANGING |= {"interp"}
_REDUCTIONS = {"all", "any", "argmax", "argmin", "max", "mean", "median", "min", "sum", "eigvalsh"}
_ALIASES = {"conj": "conjugate", "mul": "multiply", "rmul": "multiply", "imul": "multiply"}
_ALIASES |= {"radd": "add", "iadd": "add", "rsub": "sub", "isub": "sub", "astype": "copy"}
_ALIASES |= {"rtruediv": "truediv", "itruediv": "truediv", "ascontiguousarray": "copy"}
_MANY = 8  # more arrays than this are joined by one kernel, and fewer by a copy each


def _layout(arrays):
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    views = [np.broadcast_to(array, shape).squeeze() for array in arrays]
    axes = sum(
        not axis or any(v.strides[axis - 1] != v.strides[axis] * v.shape[axis] for v in views)
        for axis in range(views[0].ndim)
    )
    return axes, *(view.flags.c_contiguous for view in views)


def _elementwise(name, operands):
    arrays = [operand for operand in operands if isinstance(operand, np.ndarray)]
    types = [o.dtype.char if isinstance(o, np.ndarray) else "scalar" for o in operands]
    return name, *types, *_layout(arrays)


def _copy(source, target):
    def form(array):
        return array.dtype, array.shape, array.flags.c_contiguous

    if (
        isinstance(source, np.ndarray)
        and form(source) == form(target)
        and target.flags.c_contiguous
    ):
        return set()  # a memcpy
    return {_elementwise("copy", [source, target])}


def kernels_for(name, arguments, keywords, result):
    """`arguments` and `result` are NumPy's."""
    name, first = _ALIASES.get(name, name), arguments[0]
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    if name in _NO_KERNEL or (name == "fill" and not arguments[1] and first.flags.c_contiguous):
        return set()
    if name == "copy":
        return _copy(first, result)
    if name in _PRODUCTS or name == "eigh":
        copied = arrays if name != "eigh" else [first.swapaxes(-1, -2)]
        return set().union(*(_copy(array, np.empty_like(array, order="C")) for array in copied))
    if name in ("fftn", "ifftn"):
        unscaled = "forward" if name == "ifftn" else "backward"
        is_scaled = keywords.get("norm", "backward") != unscaled
        return {("truediv", result.dtype.char, "scalar")} if is_scaled else set()
    if name in ("stack", "concatenate"):
        many = len(first) > _MANY
        return {(name, result.dtype.char) if many else ("copy", result.dtype.char, first[0].ndim)}
    if name == "vdot":
        return {("conjugate", first.dtype.char), ("dot", first.dtype.char)}
    if name in _REARRANGING or not arrays:
        return {(name, *(array.dtype.char for array in arrays), np.ndim(result))}
    if name in _REDUCTIONS:
        return {
            (
                name,
                first.dtype.char,
                first.ndim,
                first.flags.c_contiguous,
                str(keywords.get("axis")),
            )
        }
    return {_elementwise(name, [*arguments, result])}
