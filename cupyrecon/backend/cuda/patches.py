"""Launching kernels/cuda/tuned/patch_groups.cu."""

import math

import numpy as np

from cupyrecon.backend.cuda.library import MOST_BLOCKS, THREADS_PER_BLOCK, WARP, LibraryBackend
from cupyrecon.backend.launched import typed_arguments
from cupyrecon.backend.terms import Array, PatchSearch, PatchTracking, parts_of, real_dtype

_CHOICE_BYTES = 16  # a candidate's distance and number


def match_patches(backend: LibraryBackend, image: Array, search: PatchSearch) -> Array:
    xp, real, groups = backend.xp, real_dtype(image.dtype), len(search.references)
    room = backend.work_bytes // (math.prod(search.window) * real.itemsize)
    blocks = max(1, min(groups, room, MOST_BLOCKS))
    distances = xp.empty((blocks, *search.window), real)
    origins = xp.empty((groups, search.members), np.int64)
    arrays = (distances, image, search.references, search.windows, origins)
    layout = (groups, *search.window, parts_of(image), image.shape[1], search.side, search.members)
    typed = typed_arguments("search_patches", real, (*arrays, *layout))
    shared_bytes = _CHOICE_BYTES * THREADS_PER_BLOCK // WARP
    backend.run_blocks("search_patches", real, typed, blocks, shared_bytes=shared_bytes)
    return origins


def track_patches(backend: LibraryBackend, guide: Array, tracking: PatchTracking) -> Array:
    groups, side = len(tracking.references), tracking.side
    origins = backend.xp.empty((groups, len(guide)), np.int64)
    layout = (len(guide), tracking.first, *guide.shape[1:], side, tracking.reach)
    rule = (tracking.faint, tracking.inertia, tracking.uptake)
    arguments = (guide, tracking.references, origins, *layout, *rule)
    typed = typed_arguments("follow_patches", guide.dtype, arguments)
    look_bytes = side**2 * guide.itemsize
    backend.run_blocks("follow_patches", guide.dtype, typed, 2 * groups, WARP, look_bytes)
    return origins
