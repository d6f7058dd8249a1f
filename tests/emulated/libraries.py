"""cuFFT, cuSOLVER, cuBLAS and cuFINUFFT: their results, their work space and their own errors."""

from types import ModuleType

import numpy as np
import scipy.fft
import scipy.linalg

from tests.emulated.errors import CUBLASError, CuFFTError, CUSOLVERError

HANDLE_BYTES = 32 << 20
EIGENSOLVER_ELEMENTS = 1000  # of work space for each matrix, beside two copies of it


def _handle(machine, library, error):
    """It lies outside the pool, and stays."""
    if (library, machine.current) not in machine.handles:
        if machine.room(machine.current) < HANDLE_BYTES:
            raise error(f"{library}_STATUS_ALLOC_FAILED")
        machine.handles.add((library, machine.current))
        machine.claim(machine.current, HANDLE_BYTES)


def _work_space(machine, size, error):
    if machine.room(machine.current) < size:
        raise error
    machine.claim(machine.current, size)
    machine.claim(machine.current, -size)


def with_blas(machine, function):
    def call(*arguments, **keywords):
        _handle(machine, "CUBLAS", CUBLASError)
        return function(*arguments, **keywords)

    return call


def fft(machine, name, x, **keywords):
    _work_space(machine, x.nbytes, CuFFTError("CUFFT_ALLOC_FAILED"))
    return getattr(scipy.fft, name)(x, **keywords)


def eigh(machine, matrices):
    """In the matrices' own precision. NumPy would work in double."""
    _handle(machine, "CUSOLVER", CUSOLVERError)
    stack, order = matrices.reshape(-1, *matrices.shape[-2:]), matrices.shape[-1]
    elements = len(stack) * (EIGENSOLVER_ELEMENTS + 2 * order**2)
    if elements >= 2**31:
        raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
    _work_space(machine, elements * stack.itemsize, CUSOLVERError("CUSOLVER_STATUS_ALLOC_FAILED"))
    machine.largest_batch = max(machine.largest_batch, len(stack))
    solve = scipy.linalg.get_lapack_funcs("heev" if stack.dtype.kind == "c" else "syev", [stack])
    values, vectors, _ = zip(*(solve(matrix, lower=True) for matrix in stack), strict=True)
    return np.reshape(values, matrices.shape[:-1]), np.reshape(vectors, matrices.shape)


def cufinufft(machine):
    """As strict as its 2.5 release, with FINUFFT doing the work."""
    module = ModuleType("cufinufft")

    class Plan:
        def __init__(
            self, kind, modes, n_trans=1, eps=1e-6, isign=None, dtype="complex64", **options
        ):
            import finufft

            self.device, self.dtype = options.pop("gpu_device_id", 0), np.dtype(dtype)
            assert options.keys() <= {"gpu_stream", "modeord"}
            self.stream = options.pop("gpu_stream", 0)
            machine.make_context(self.device)
            fine_bytes = 2 ** len(modes) * np.prod(modes) * min(8, n_trans) * self.dtype.itemsize
            _work_space(machine, 2 * fine_bytes, RuntimeError("Error creating plan."))
            self.plan = finufft.Plan(
                kind, modes, n_trans, eps, isign, dtype=dtype, nthreads=1, upsampfac=2.0, **options
            )

        def _checked(self, array, dtype):
            assert (array.device.id, array.dtype) == (self.device, dtype)
            assert array.flags.c_contiguous
            return machine.unwrap(array)

        def setpts(self, *points):
            self.plan.setpts(*(self._checked(axis, self.dtype.char.lower()) for axis in points))

        def execute(self, data, out):
            assert self.stream == machine.stream
            result = self.plan.execute(self._checked(data, self.dtype))
            self._checked(out, self.dtype)[...] = result.reshape(out.shape)
            machine.note_launch("cufinufft", [data, out])

    module.__version__, module.Plan = "emulated", Plan
    return module
