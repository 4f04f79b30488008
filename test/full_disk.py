"""A disk that is full, as `ulimit -f` makes one."""

import resource
import sys
from contextlib import contextmanager
from unittest import mock


@contextmanager
def file_size_limit(most_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Python would keep a compiled module that was cut short.
    with mock.patch.object(sys, "dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


def tree(folder):
    """Every file with its bytes, and every folder."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
