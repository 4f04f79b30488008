"""The type of arrays, and work on long ones a piece at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
CHUNK = 16384  # small enough for the temporaries to stay in the processor's cache


def in_chunks(function: Callable[..., Array], *arguments: ArrayLike, size: int = CHUNK) -> Array:
    """Apply a function of flat float arrays to arguments that broadcast, a piece at a time."""
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    if any(array.shape != arrays[0].shape for array in arrays):
        arrays = list(np.broadcast_arrays(*arrays))
    flat = [array.reshape(-1) for array in arrays]
    result = first = function(*(array[:size] for array in flat))
    if flat[0].size > size:
        result = np.empty((flat[0].size, *first.shape[1:]), first.dtype)
        result[:size] = first
        for start in range(size, flat[0].size, size):
            result[start : start + size] = function(*(a[start : start + size] for a in flat))
    return result.reshape(arrays[0].shape + first.shape[1:])[()]
