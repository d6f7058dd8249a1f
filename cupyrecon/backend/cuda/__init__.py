"""The CUDA backend: CuPy, and the sources in kernels/ compiled by NVRTC.

`library` runs each step through NVIDIA's libraries and plain kernels. `tuned` puts kernels of our
own in their place, wherever a trial on the user's device has shown them right and no slower.
"""

from cupyrecon.backend.cuda.tuned import CudaBackend

__all__ = ["CudaBackend"]
