"""The messages of an MRD stream of version 1: a 16-bit id, and then as many bytes as they say."""

import math
import struct
from collections.abc import Callable

from cupyrecon.errors import InputError
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD, IMAGE_HEAD

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = range(1, 6)
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
KINDS = (CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT, ACQUISITION, IMAGE, WAVEFORM, ARRAY)
# The time stamp, samples, channels, microseconds between samples, and id.
WAVEFORM_HEAD = struct.Struct("<24xIHHfH2x")

_CONFIG_FILE_BYTES = 1024
_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the code of a data type
_MOST_AXES = 32


def _item_bytes(code: int) -> int:
    if code not in _ITEM_BYTES:
        raise InputError(f"the stream has an image or array of the unknown data type {code}")
    return _ITEM_BYTES[code]


def body_length(kind: int, read: Callable[[int], bytes], at: int) -> int:
    """`read` takes the head of the message whose id was `at` this byte. Returns what is left."""
    if kind == ACQUISITION:
        head = read(ACQUISITION_HEAD.itemsize)
        samples, coils, components = struct.unpack_from("<34xH2xH136xH", head)
        return int(samples * (4 * components + 8 * coils))
    if kind in (CONFIG_TEXT, HEADER, TEXT):
        return int.from_bytes(read(4), "little")
    if kind in (CONFIG_FILE, CLOSE):
        return _CONFIG_FILE_BYTES * (kind == CONFIG_FILE)
    if kind == WAVEFORM:
        samples, channels = WAVEFORM_HEAD.unpack(read(WAVEFORM_HEAD.size))[1:3]
        return int(4 * samples * channels)
    if kind == IMAGE:
        code, *sizes = struct.unpack_from("<2xH12x3H12xH", read(IMAGE_HEAD.itemsize))
        return int(int.from_bytes(read(8), "little") + math.prod(sizes) * _item_bytes(code))
    if kind == ARRAY:
        code, _, ndim = struct.unpack("<3H", read(6))
        if ndim > _MOST_AXES:
            raise InputError(f"the stream has an array of {ndim} axes, at byte {at}")
        return int(math.prod(struct.unpack(f"<{ndim}Q", read(8 * ndim))) * _item_bytes(code))
    raise InputError(f"the stream has a message of the unknown kind {kind}, at byte {at}")
