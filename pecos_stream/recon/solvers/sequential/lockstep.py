"""The two halves of an image, taken through the rows in step by one thread or by two.

Each row needs the sum of both halves' dot products, so two threads meet every few microseconds and must spin to do so.
That is ruinous when one of them loses its core. So all state is in memory, a thread that has spun too long returns, and
either half can be taken on by any thread. The arithmetic is the same either way, and so is every bit of the image.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ...arrays import Array, Progress
from ...kernels.cores import cores
from ...kernels.simd import address, aligned, inline, primitive

# advance(first_half, end_half, stop_row, patience) takes some halves up to a row, unless it must spin too often.
Advance = Callable[[int, int, int, int], None]

_SLOT = 64  # floats: a half's count of rows done, then its sums for even and for odd rows; cache lines of its own
_CHUNK = 60_000_000  # pixel updates between reports of progress, some 10 to 50 ms
ROW_OVERHEAD = 600  # what a row costs besides its pixels, in pixel updates
_running: set[int] = set()  # the threads that are in `run`


def new_board() -> Array:
    """Where the halves post their sums. All zeros is right for the first row, as the image starts at zero."""
    return aligned(2 * _SLOT)


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(address(context, builder, signature, values), ir.IntType(64).as_pointer())


@primitive
def _acquire(typing: Any, board: Any, at: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8)

    return types.int64(board, at), lower


@primitive
def _release(typing: Any, board: Any, at: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], _counter(context, builder, signature, values), "release", 8)

    return types.none(board, at, types.int64), lower


@inline
def rows_done(board: Array, half: int) -> int:
    """How many rows a half has been through."""
    return int(_acquire(board, half * _SLOT))


@inline
def wait(board: Array, half: int, row: int, patience: int) -> int:
    """Spin until the other half has posted its sums for `row`. Returns the patience left, negative if it ran out."""
    while patience >= 0 and rows_done(board, 1 - half) < row:
        patience -= 1
    return patience


@inline
def posted(board: Array, row: int) -> tuple[float, float, float]:
    """The real and imaginary part of a row's dot product with the image, and the image's peak."""
    at = 4 + 4 * (row & 1)
    return (
        board[at] + board[_SLOT + at],
        board[at + 1] + board[_SLOT + at + 1],
        max(board[at + 2], board[_SLOT + at + 2]),
    )


@inline
def post(board: Array, half: int, row: int, real: float, imaginary: float, peak: float) -> None:
    """Post a half's sums for `row`, having been through the rows before it."""
    at = half * _SLOT + 4 + 4 * (row & 1)
    board[at], board[at + 1], board[at + 2] = real, imaginary, peak
    _release(board, half * _SLOT, row)


def run(advance: Advance, board: Array, rows: int, row_cost: int, divisible: bool, progress: Progress) -> None:
    """Go through `rows` rows of `row_cost` pixel updates each, on two threads for as long as that proves faster."""
    chunk, divisible = max(1, _CHUNK // (row_cost + ROW_OVERHEAD)), divisible and row_cost >= 4096
    counts = board.view(np.int64)[:: _SLOT // 2]
    alone_s, rest, setback = 0.0, 1, 1  # the first chunk runs on one thread, to have a time to beat
    _running.add(threading.get_ident())
    try:
        with ThreadPoolExecutor(1, "sequential-art") as second:
            for start in range(0, rows, chunk):
                stop, began = min(rows, start + chunk), time.perf_counter()
                if rest or not divisible or 2 * len(_running) > cores():
                    advance(0, 2, stop, 0)
                    alone_s, rest = time.perf_counter() - began, max(0, rest - 1)
                else:
                    patience = _CHUNK // 4  # a spin takes a cycle or two: a few milliseconds in all
                    other = second.submit(advance, 1, 2, stop, patience)
                    advance(0, 1, stop, patience)
                    other.result()
                    if counts.min() < stop:
                        advance(0, 2, stop, 0)
                    if time.perf_counter() - began < 0.9 * alone_s:
                        setback = 1
                    else:
                        rest, setback = setback, min(64, 2 * setback)
                progress(stop / rows)
    finally:
        _running.discard(threading.get_ident())
