"""CuPy's exceptions. Only the pool's is a MemoryError."""


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


class CuFFTError(RuntimeError):
    pass


class CUSOLVERError(RuntimeError):
    pass


class CUBLASError(RuntimeError):
    pass
