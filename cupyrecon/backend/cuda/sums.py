"""Kernels that sum within each block of threads, and the one that adds up their blocks."""

from typing import Any

from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, WARP, LibraryBackend, blocks_for
from cupyrecon.backend.cuda.source import unit_of
from cupyrecon.backend.launched import typed_arguments
from cupyrecon.backend.terms import Array, real_dtype

SUM_SHARED_BYTES = 8 * THREADS_PER_BLOCK // WARP  # a double for each warp
# One block is done with so many real numbers in about the time that Python takes over a launch.
FOR_ONE_BLOCK = 1 << 15
_ITEMS_PER_THREAD = 4  # so that the sum within a block is a small part of its work


def summing_blocks(items: int) -> int:
    """It depends on nothing but `items`, so that every GPU adds in the same order."""
    return blocks_for(items // _ITEMS_PER_THREAD)


def _block_sums(backend: LibraryBackend, kernel: str, blocks: int, *arguments: Any) -> Array:
    real = real_dtype(arguments[0].dtype)
    sums = backend.xp.empty((blocks, 2), real)
    flags = () if unit_of(kernel).startswith("tuned/") else ("SUM_IN_BLOCKS",)
    typed = typed_arguments(kernel, real, (sums, *arguments))
    backend.run_blocks(kernel, real, typed, blocks, shared_bytes=SUM_SHARED_BYTES, flags=flags)
    return sums


def add_partials(backend: LibraryBackend, partials: Array) -> Array:
    """The two sums of (count, 2)."""
    if len(partials) > 1:
        partials = _block_sums(backend, "add_partials", 1, partials, len(partials))
    return partials[0]


def partial_sums(backend: LibraryBackend, kernel: str, items: int, *arguments: Any) -> Array:
    """A reducing kernel's two sums for each of its blocks. A `Tally` takes them as they are."""
    return _block_sums(backend, kernel, summing_blocks(items), *arguments)


def reduce(backend: LibraryBackend, kernel: str, items: int, *arguments: Any) -> Array:
    """`KernelBackend.reduce`."""
    return add_partials(backend, partial_sums(backend, kernel, items, *arguments))
