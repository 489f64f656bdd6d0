"""Each kind of compression, as a stream of blocks of bounded size."""

import bz2
import gzip
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import lz4.frame
import pyarrow as pa

from tabularmark_core.tables import limits
from tabularmark_core.tables.formats.sniff import Compression

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_BLOCK = 1 << 20
_LARGEST_WINDOW = 30  # bits; zstd --long needs more than is allowed by default

# What a stream raises where it is damaged or cut off.
FAULTS = (EOFError, RuntimeError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zstd.ZstdError, pa.ArrowInvalid)


def blocks_of(stream: Any) -> Iterator[bytes]:
    with stream:
        while block := stream.read1(_BLOCK):
            yield block


def _zlib(file: IO[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        if (
            not (block := stream.decompress(packed := stream.unconsumed_tail or file.read(_BLOCK), _BLOCK))
            and not packed
        ):
            raise EOFError
        yield block


def _hadoop_snappy(file: IO[bytes]) -> Iterator[bytes]:
    while sizes := file.read(8):
        size, packed_size = int.from_bytes(sizes[:4], "big"), int.from_bytes(sizes[4:], "big")
        if max(size, packed_size) > limits.RECORD_BYTES:
            raise EOFError
        yield pa.decompress(file.read(packed_size), size, "snappy", asbytes=True) if size else b""


def _zstd(file: IO[bytes]) -> Iterator[bytes]:
    return blocks_of(zstd.open(file, options={zstd.DecompressionParameter.window_log_max: _LARGEST_WINDOW}))


DECOMPRESS: dict[Compression, Callable[[IO[bytes]], Iterator[bytes]]] = {
    "gzip": lambda file: blocks_of(gzip.open(file)),  # noqa: SIM115
    "bzip2": lambda file: blocks_of(bz2.open(file)),  # noqa: SIM115
    "xz": lambda file: blocks_of(lzma.open(file)),  # noqa: SIM115
    "lz4": lambda file: blocks_of(lz4.frame.open(file)),
    "zstd": _zstd,
    "zlib": _zlib,
    "snappy": _hadoop_snappy,
}
