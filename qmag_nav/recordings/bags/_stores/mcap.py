"""MCAP files. One that was never closed has no index, so its records are read to make one."""

import functools
import heapq
import itertools
import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame

from qmag_nav.recordings.bags._stores.store import Channel, Store, version_of, zstd_decompressor

MAGIC = b"\x89MCAP0\r\n"

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_LAST_OPCODE = 15
_HEAD = struct.Struct("<BQ")  # opcode and length
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # channel, sequence, recorded and published
_CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, size unpacked, CRC
_FOOTER_BYTES = _HEAD.size + 20 + len(MAGIC)
_LOOSE_BYTES = 1 << 20  # messages outside chunks are read in pieces of this size
_SECTOR_BYTES = 512
_LARGEST_RECORD = 1 << 31


class _Piece(NamedTuple):
    """A stretch of the file that holds messages. No `channels` means that they are not known."""

    first_ns: int
    offset: int
    length: int
    channels: frozenset[int]


@dataclass
class _Index:
    schemas: dict[int, list[str]] = field(default_factory=dict)
    channels: dict[int, Channel] = field(default_factory=dict)
    pieces: list[_Piece] = field(default_factory=list)
    times_ns: list[int] = field(default_factory=list)
    trouble: str = ""

    def define(self, opcode: int, body: bytes) -> None:
        (number,) = struct.unpack_from("<H", body)
        if opcode == _SCHEMA:
            self.schemas[number] = _strings(body, 2, 3)[0]
        elif number not in self.channels:
            (topic, _), end = _strings(body, 4, 2)
            kind, language, text = self.schemas.get(struct.unpack_from("<H", body, 2)[0], [""] * 3)
            qos = body[end:].decode(errors="replace")
            self.channels[number] = Channel(topic, kind, language, text, qos)


class McapStore(Store):
    def __init__(self, path: Path, _: ExitStack) -> None:
        index = _index_of(path.resolve(), version_of(path))
        self.channels, self._pieces, self.trouble = index.channels, index.pieces, index.trouble
        self.span_ns = max(index.times_ns, default=0) - min(index.times_ns, default=0)
        self._path = path

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Channel, int, bytes]]:
        wanted = {key: one for key, one in self.channels.items() if one.topic in topics}
        pieces = [one for one in self._pieces if not one.channels or one.channels & set(wanted)]
        waiting: list[tuple[int, int, int, bytes]] = []
        arrivals = itertools.count()
        with self._path.open("rb") as file:
            for piece in (*sorted(pieces), None):  # pieces may overlap in time
                while waiting and (piece is None or waiting[0][0] <= piece.first_ns):
                    time_ns, _, key, data = heapq.heappop(waiting)
                    yield wanted[key], time_ns, data
                if piece is None:
                    return
                file.seek(piece.offset)
                for opcode, body in self._records_of(file.read(piece.length)):
                    if opcode == _MESSAGE and len(body) >= _MESSAGE_HEAD.size:
                        key, _, time_ns, _ = _MESSAGE_HEAD.unpack_from(body)
                        if key in wanted:
                            data = bytes(body[_MESSAGE_HEAD.size :])
                            heapq.heappush(waiting, (time_ns, next(arrivals), key, data))

    def _records_of(self, data: bytes) -> Iterator[tuple[int, memoryview]]:
        if data[0] != _CHUNK:
            return _records(data)
        if (content := _unpacked_chunk(data[_HEAD.size :])) is None:
            self.trouble = "has a damaged chunk, which is left out"
        return _records(content or b"")


@functools.lru_cache(maxsize=64)
def _index_of(path: Path, _: object) -> _Index:
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise ValueError("it does not begin as an MCAP file does")
        size = path.stat().st_size
        file.seek(max(size - _FOOTER_BYTES, 0))
        footer = file.read()
        is_closed = footer[0] == _FOOTER and footer.endswith(MAGIC)
        if is_closed and (index := _from_summary(file, struct.unpack_from("<Q", footer, 9)[0])):
            return index
        return _by_scanning(file, _written_size(file, size), is_closed)


def _written_size(file: BinaryIO, size: int) -> int:
    """Blocks that never reached the disk read as zeros, and would pass for a message's content."""
    end = size
    while end:
        file.seek(start := max(end - _LOOSE_BYTES, 0))
        kept = len(file.read(end - start).rstrip(b"\0"))
        end = start + kept
        if kept:
            break
    return end if size - end >= _SECTOR_BYTES else size


def _from_summary(file: BinaryIO, start: int) -> _Index | None:
    index, counts = _Index(), {}
    try:
        file.seek(start)
        for opcode, view in _records(file.read() if start else b""):
            body = bytes(view)
            if opcode in (_SCHEMA, _CHANNEL):
                index.define(opcode, body)
            elif opcode == _CHUNK_INDEX:
                first_ns, last_ns, offset, length = struct.unpack_from("<QQQQ", body)
                index.pieces.append(_Piece(first_ns, offset, length, frozenset(_pairs(body, 32))))
                index.times_ns += first_ns, last_ns
            elif opcode == _STATISTICS:
                counts = _pairs(body, 42)
        for key, count in counts.items():
            index.channels[key].count = count
    except (struct.error, KeyError, OSError, OverflowError, ValueError):
        return None
    return index if counts and index.pieces and index.schemas else None


def _by_scanning(file: BinaryIO, size: int, is_closed: bool) -> _Index:
    index, offset, lost_chunks = _Index(), len(MAGIC), 0
    loose_start, loose = offset, bytearray()
    while offset + _HEAD.size <= size:
        file.seek(offset)
        opcode, length = _HEAD.unpack(head := file.read(_HEAD.size))
        is_whole = offset + _HEAD.size + length <= size
        if not 0 < opcode <= _LAST_OPCODE and not (opcode >= 0x80 and is_whole):
            break
        if opcode == _FOOTER or length > _LARGEST_RECORD or not (is_whole or opcode == _CHUNK):
            break
        body = file.read(min(length, size - offset - _HEAD.size))
        if opcode == _CHUNK or len(loose) > _LOOSE_BYTES:
            _take(index, bytes(loose), loose_start, len(loose))
            loose_start, loose = offset + (_HEAD.size + len(body)) * (opcode == _CHUNK), bytearray()
        if opcode != _CHUNK:
            loose += head + body
        elif (content := _unpacked_chunk(body)) is not None:
            _take(index, content, offset, _HEAD.size + len(body))
        else:
            lost_chunks += 1
        offset += _HEAD.size + len(body)
    _take(index, bytes(loose), loose_start, len(loose))
    troubles = ["was not closed"] * (not is_closed)
    troubles += [f"has {lost_chunks} damaged chunks"] * bool(lost_chunks)
    if size - offset > _FOOTER_BYTES:
        troubles.append(f"ends in {size - offset:,} bytes that hold no whole message")
    index.trouble = " and ".join(troubles)
    return index


def _take(index: _Index, content: bytes, offset: int, length: int) -> None:
    keys, times_ns = set(), []
    for opcode, body in _records(content):
        try:
            if opcode in (_SCHEMA, _CHANNEL):
                index.define(opcode, bytes(body))
            elif opcode == _MESSAGE:
                key, _, time_ns, _ = _MESSAGE_HEAD.unpack_from(body)
                index.channels[key].count += 1
                keys.add(key)
                times_ns.append(time_ns)
        except (struct.error, KeyError):
            continue
    if times_ns:
        index.pieces.append(_Piece(min(times_ns), offset, length, frozenset(keys)))
        index.times_ns += min(times_ns), max(times_ns)


def _records(data: bytes) -> Iterator[tuple[int, memoryview]]:
    """The whole records at the start of these bytes."""
    view, offset = memoryview(data), 0
    while offset + _HEAD.size <= len(data):
        opcode, length = _HEAD.unpack_from(data, offset)
        start, offset = offset + _HEAD.size, offset + _HEAD.size + length
        if not opcode or offset > len(data):
            return
        yield opcode, view[start:offset]


def _unpacked_chunk(body: bytes) -> bytes | None:
    """A chunk's records, or as many of them as its first part holds; None if it is damaged."""
    try:
        _, _, size, crc = _CHUNK_HEAD.unpack_from(body)
        (compression,), end = _strings(body, _CHUNK_HEAD.size, 1)
        (length,) = struct.unpack_from("<Q", body, end)
    except struct.error:
        return None
    packed = body[end + 8 : end + 8 + length]
    content = _decompressed(packed, compression)
    if len(packed) < length:
        return content
    return content if len(content) == size and crc in (0, zlib.crc32(content)) else None


def _decompressed(data: bytes, compression: str) -> bytes:
    if not compression:
        return data
    if compression not in ("lz4", "zstd"):
        raise ValueError(f"its compression, {compression[:20]!r}, is unknown")
    decompressor = lz4.frame.LZ4FrameDecompressor() if compression == "lz4" else zstd_decompressor()
    try:
        return bytes(decompressor.decompress(data))
    except Exception:  # each library has an error of its own
        return b""


def _strings(body: bytes, offset: int, count: int) -> tuple[list[str], int]:
    """So many strings from an offset, and where they end."""
    texts = []
    for _ in range(count):
        start = offset + 4
        offset = start + struct.unpack_from("<I", body, offset)[0]
        texts.append(body[start:offset].decode(errors="replace"))
    return texts, offset


def _pairs(body: bytes, offset: int) -> dict[int, int]:
    """A number for each channel."""
    (length,) = struct.unpack_from("<I", body, offset)
    return dict(struct.iter_unpack("<HQ", body[offset + 4 : offset + 4 + length]))
