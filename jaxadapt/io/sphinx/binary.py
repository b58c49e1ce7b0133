"""Sphinx's binary arrays: Gaussians, mixture weights, transition matrices and `sendump`."""

import copy
import math
import re
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from ...errors import InputError
from ..cursor import Cursor

_BYTE_ORDER_MARK = 0x11223344
_BLOCK = 2**16  # words that are summed in one call, so that one program serves all sizes
# A sendump byte counts steps of this size in minus the log of a weight.
_SENDUMP_STEP = 1024 * math.log(1.0001)


class SphinxCursor(Cursor):
    def integers(self, count: int) -> list[int]:
        return self.array("i4", count).tolist()

    def sizes(self, count: int) -> list[int]:
        sizes = self.integers(count)
        if min(sizes, default=0) < 1:
            raise self.error(f"damaged: the header gives the sizes {sizes[:8]}")
        return sizes

    def floats(self, *shape: int) -> Float[np.ndarray, "..."]:
        """Read a count, and then that many numbers."""
        (count,) = self.integers(1)
        if count != math.prod(shape):
            raise self.error(f"damaged: {count} numbers cannot have the shape {shape}")
        values = self.array("f4", *shape)
        if not np.isfinite(values).all():
            raise self.error("holds numbers that are not finite")
        return values.astype(np.float32)


@jax.jit
def _sum_block(total: UInt32[Array, ""], words: UInt32[Array, " block"]) -> UInt32[Array, ""]:
    return jax.lax.scan(lambda x, word: ((x << 20 | x >> 12) + word, None), total, words)[0]


def _checksum(words: UInt32[np.ndarray, " count"]) -> int:
    """Sphinx's checksum. Each step needs the last one's carry, so NumPy cannot compute it."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        device = None
    total = jax.device_put(np.uint32(0), device)
    # Zeros in front change nothing.
    for block in np.pad(words.astype(np.uint32), (-len(words) % _BLOCK, 0)).reshape(-1, _BLOCK):
        total = _sum_block(total, block)
    return int(total)


def open_s3(data: bytes, path: Path) -> SphinxCursor:
    """Step over the text header and the mark of the byte order, and verify any checksum."""
    header = re.match(rb"(?s)s3\n.*?endhdr\n(?:(\x44\x33\x22\x11)|\x11\x22\x33\x44)", data)
    if not header:
        raise InputError(f"{path}: not a Sphinx parameter file, or cut short in its header")
    cursor = SphinxCursor(data, path, header.end(), "<" if header[1] else ">")
    if b"chksum0 yes" in header[0]:
        words = copy.copy(cursor).array("u4", (len(data) - cursor.offset) // 4)
        if words[-1:].tolist() != [_checksum(words[:-1])]:
            raise cursor.error("cut short or damaged: it does not fit its checksum")
    return cursor


def _format_s3(sizes: Sequence[int], values: np.ndarray) -> bytes:
    # The spaces keep the numbers aligned, for readers that map the file.
    header = b"s3\nversion 1.0\nchksum0 yes\n      endhdr\n"
    words = np.append(
        np.array([*sizes, values.size], "u4"), np.ravel(values).astype("f4").view("u4")
    )
    return header + np.hstack([_BYTE_ORDER_MARK, words, _checksum(words)]).astype("<u4").tobytes()


def parse_array(data: bytes, path: Path) -> Float[np.ndarray, "a b c"]:
    cursor = open_s3(data, path)
    return cursor.floats(*cursor.sizes(3))


def format_array(values: Float[np.ndarray, "a b c"]) -> bytes:
    return _format_s3(values.shape, values)


def join_streams(
    rows: Float[np.ndarray, "codebooks values"], streams: Sequence[int]
) -> Float[np.ndarray, "codebooks components dim"]:
    """Sphinx stores a codebook stream by stream; we keep a component's streams side by side."""
    components = rows.shape[1] // sum(streams)
    parts = np.split(rows, components * np.cumsum(streams)[:-1], 1)
    return np.concatenate([part.reshape(len(rows), components, -1) for part in parts], 2)


def parse_gaussians(
    data: bytes, path: Path
) -> tuple[Float[np.ndarray, "codebooks components dim"], tuple[int, ...]]:
    """Means or variances, and the streams' widths."""
    cursor = open_s3(data, path)
    codebooks, count, components = cursor.sizes(3)
    streams = tuple(cursor.sizes(count))
    return join_streams(cursor.floats(codebooks, components * sum(streams)), streams), streams


def format_gaussians(
    values: Float[np.ndarray, "codebooks components dim"], streams: Sequence[int]
) -> bytes:
    parts = np.split(values, np.cumsum(streams)[:-1], 2)
    rows = np.concatenate([part.reshape(len(values), -1) for part in parts], 1)
    return _format_s3([len(values), len(streams), values.shape[1], *streams], rows)


def parse_sendump(
    data: bytes, path: Path, states: int, streams: int, components: int
) -> Float[np.ndarray, "states streams components"]:
    """Quantised mixture weights, as bytes or as 4-bit indices into a table of bytes."""
    order = "<" if 0 < int.from_bytes(data[:4], "little") < 1000 else ">"
    cursor = SphinxCursor(data, path, order=order)
    header = {}
    while size := cursor.integers(1)[0]:
        key, _, value = cursor.array("u1", size).tobytes().rstrip(b"\0").partition(b" ")
        if value.isdigit() and len(value) < 10:
            header[key] = int(value)

    clustered = header.get(b"cluster_count", 0) > 0
    packed = header.get(b"cluster_bits") == 4
    if clustered:
        sizes = [header.get(b"mixture_count", components), header.get(b"model_count", states)]
        table = cursor.array("u1", 16)
    else:
        sizes = cursor.sizes(2)
        table = np.arange(256)
    found = [header.get(b"feature_count", streams), *sizes]
    wanted = [streams, components, states]
    if found != wanted:
        raise cursor.error(f"its streams, Gaussians and states are {found}, the model's {wanted}")
    codes = cursor.array("u1", streams, components, (states + 1) // 2 if packed else states)
    if packed:
        halves = np.stack([codes & 15, codes >> 4], -1)
        codes = halves.reshape(streams, components, -1)[..., :states]
    if codes.max() >= len(table):
        raise cursor.error("damaged: a weight points outside the table of weights")
    return np.exp(-_SENDUMP_STEP * table).astype(np.float32)[codes.transpose(2, 0, 1).copy()]
