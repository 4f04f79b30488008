"""rosbag2's SQLite files, with the messages that a crash left in their write-ahead log."""

import functools
import shutil
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from qmag_nav.recordings.bags._stores.store import Channel, Store, scratch_folder, version_of
from qmag_nav.text import head_of

MAGIC = b"SQLite format 3\0"
JOURNALS = ("-wal", "-journal")

_FARTHEST_SKIP = 1 << 24  # rows; a search for what follows a damaged page ends there


class SqliteStore(Store):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        beside = [Path(f"{path}{end}") for end in JOURNALS]
        journals = [one for one in beside if one.is_file() and one.stat().st_size]
        if journals:
            files = tuple(one.resolve() for one in (path, *journals))
            path = _recovered(files, version_of(*files))
            self.trouble = f"was not closed, and its {journals[0].name} has been read with it"
        self._database = sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
        stack.callback(self._database.close)
        self._database.execute("PRAGMA writable_schema=ON")  # lets a file cut short be opened
        self.channels = self._read_channels()
        self._is_damaged = _is_cut_short(path) or not self._count_quickly()
        if self._is_damaged:
            self._count_one_by_one()

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Channel, int, bytes]]:
        keys = ",".join(str(int(key)) for key, one in self.channels.items() if one.topic in topics)
        what, where = "topic_id, timestamp, data", f"topic_id IN ({keys})"
        latest_ns = -1
        if not self._is_damaged:
            query = f"SELECT {what} FROM messages WHERE {where} ORDER BY timestamp, id"
            try:
                for key, latest_ns, data in self._database.execute(query):
                    yield self.channels[key], latest_ns, data
                return
            except sqlite3.DatabaseError:  # counting the rows did not touch this page
                self.trouble = "has damaged pages, whose messages are left out"
        for key, time_ns, data in self._readable_rows(what, where):
            if time_ns > latest_ns:
                yield self.channels[key], time_ns, data

    def _table(self, name: str) -> list[dict[str, Any]]:
        cursor = self._database.execute(f"SELECT * FROM {name}")
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor]

    def _read_channels(self) -> dict[int, Channel]:
        try:
            definitions = {row["topic_type"]: row for row in self._table("message_definitions")}
        except sqlite3.DatabaseError:  # before Iron there were none
            definitions = {}
        channels = {}
        for row in self._table("topics"):
            own = definitions.get(row["type"], {})
            language, text = own.get("encoding", ""), own.get("encoded_message_definition", "")
            qos = row.get("offered_qos_profiles") or ""
            channels[row["id"]] = Channel(row["name"], row["type"], language, text, qos)
        return channels

    def _count_quickly(self) -> bool:
        query = "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages GROUP BY 1"
        try:
            rows = self._database.execute(query).fetchall()
            indexed = self._database.execute("SELECT count(*) FROM messages").fetchone()[0]
        except sqlite3.DatabaseError:
            return False
        self._take_counts(
            {key: count for key, count, _, _ in rows}, [t for row in rows for t in row[2:]]
        )
        return bool(indexed == sum(row[1] for row in rows))

    def _count_one_by_one(self) -> None:
        counts: Counter[int] = Counter()
        ends_ns: list[int] = []
        for key, time_ns in self._readable_rows("topic_id, timestamp", "1"):
            counts[key] += 1
            ends_ns[1:] = [time_ns]  # the first and the latest
        self._take_counts(counts, ends_ns)
        self.trouble = "is cut short or damaged"

    def _take_counts(self, counts: dict[int, int], times_ns: list[int]) -> None:
        for key, channel in self.channels.items():
            channel.count = counts.get(key, 0)
        self.span_ns = max(times_ns, default=0) - min(times_ns, default=0)

    def _readable_rows(self, what: str, where: str) -> Iterator[Any]:
        """In the order written, stepping over damaged pages."""
        query = f"SELECT id, {where}, {what} FROM messages NOT INDEXED WHERE id > ? ORDER BY id"
        after, skip = 0, 0
        while skip < _FARTHEST_SKIP:
            try:
                for number, is_wanted, *row in self._database.execute(query, (after + skip,)):
                    after, skip = number, 0
                    if is_wanted and None not in row:
                        yield row
                return
            except sqlite3.DatabaseError:
                skip += 1 + skip // 16


def _is_cut_short(path: Path) -> bool:
    header = head_of(path, 100)
    page_bytes, pages = int.from_bytes(header[16:18], "big"), int.from_bytes(header[28:32], "big")
    return path.stat().st_size < pages * (65536 if page_bytes == 1 else page_bytes)


@functools.cache
def _recovered(files: tuple[Path, ...], _: object) -> Path:
    """A scratch copy with its journal applied, since SQLite cannot do that without writing."""
    copy = scratch_folder() / "bag.db3"
    shutil.copyfile(files[0], copy)
    for journal in files[1:]:
        shutil.copyfile(journal, f"{copy}-{journal.name.rpartition('-')[2]}")
    with closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA writable_schema=ON")
        database.execute("PRAGMA journal_mode=DELETE")
    return copy
