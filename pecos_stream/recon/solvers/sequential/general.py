"""The kernel of sequential ART for every case: any maps, a field map, penalties, with or without projection.

It keeps one row of the encoding matrix. One trip through the image applies that row, puts the next in its place, and
takes the next one's dot product.
"""

import math
from functools import partial

import numpy as np

from ...arrays import Array, Progress
from ...kernels.simd import (
    WIDTH,
    Lanes,
    aligned,
    at_least,
    cos_sin,
    inline,
    kernel,
    largest,
    load,
    padded,
    rsqrt,
    spread,
    sqrt,
    store,
    total,
)
from .lockstep import new_board, post, posted, rows_done, run, wait
from .rows import TINY, Rows, places, tabulate, turn_back

SMOOTHING = 1e-4  # TV's ε, as a fraction of the image's peak


@inline
def _normals(image: Array, shape: tuple[int, int, int], inside: Array, peak: float, normals: Array) -> None:
    """`normals[part, axis]` = ∇ρ / √(|∇ρ|² + ε²), after a margin of zeros. Minus its divergence is TV's gradient."""
    nz, ny, _ = shape
    width, size, imaginary = len(inside), normals.shape[2], image.shape[1]
    plane, floor = ny * width, max((SMOOTHING * peak) ** 2, TINY)
    for line in range(nz * ny):
        # A difference that would cross an edge is taken between a pixel and itself.
        down, up = width if line % ny < ny - 1 else 0, plane if line < (nz - 1) * ny else 0
        for column in range(0, width, WIDTH):
            at, mask = line * width + column, load(inside, column)
            x, y, z = _differences(image, at, mask, down, up)
            square = x * x + y * y + z * z + floor
            if len(normals) == 2:
                x_im, y_im, z_im = _differences(image, imaginary + at, mask, down, up)
                square += x_im * x_im + y_im * y_im + z_im * z_im
                scale = rsqrt(square)
                store(normals, 3 * size + plane + at, x_im * scale)
                store(normals, 4 * size + plane + at, y_im * scale)
                store(normals, 5 * size + plane + at, z_im * scale)
            else:
                scale = rsqrt(square)
            store(normals, plane + at, x * scale)
            store(normals, size + plane + at, y * scale)
            if nz > 1:
                store(normals, 2 * size + plane + at, z * scale)


@inline
def _differences(image: Array, at: int, mask: Lanes, down: int, up: int) -> tuple[Lanes, Lanes, Lanes]:
    here = load(image, at)
    return (load(image, at + 1) - here) * mask, load(image, at + down) - here, load(image, at + up) - here


@inline
def _divergence(normals: Array, at: int, width: int, plane: int, volume: bool) -> Lanes:
    y, z = at + normals.shape[2], at + 2 * normals.shape[2]
    flat = (load(normals, at) - load(normals, at - 1)) + (load(normals, y) - load(normals, y - width))
    return flat + (load(normals, z) - load(normals, z - plane)) if volume else flat


@kernel
def _advance(
    image: Array,
    held: Array,
    maps: Array,
    field: Array,
    normals: Array,
    inside: Array,
    positions: Array,
    tables: Array,
    board: Array,
    k: Array,
    time: Array,
    data: Array,
    shape: tuple[int, int, int],
    weights: tuple[np.float32, np.float32, np.float32],
    project: bool,
    first: int,
    end: int,
    stop: int,
    patience: int,
) -> None:
    (gain, tikhonov, tv), (samples, coils) = weights, data.shape
    width, sines, imaginary, lines = len(inside), positions.shape[2], image.shape[1], shape[0] * shape[1]
    plane, middle = shape[1] * width, (lines + 1) // 2
    # Trip n applies row n - 1 and makes row n. Before the first, the row held is zero.
    for row in range(min(rows_done(board, first), rows_done(board, end - 1)), stop):
        t, coil = divmod(row % (samples * coils), coils)
        sample, coil_map, moment = data[t, coil - 1] if coil else data[t - 1, coils - 1], maps[coil], time[t]
        for half in range(first, end):
            if rows_done(board, half) > row:
                continue
            table = tables[half]
            if coil == 0:
                tabulate(k[t, 0], k[t, 1], k[t, 2], positions[half], 0, sines, table)
            patience = wait(board, half, row, patience)
            if patience < 0:
                return
            dot_re, dot_im, peak = posted(board, row)
            step_re, step_im, peak = sample.real - gain * dot_re, sample.imag - gain * dot_im, math.sqrt(peak)
            if tv and half == 0:  # with TV, one thread takes both halves
                _normals(image, shape, inside, peak, normals)
            sum_re = sum_im = peaks = spread(0)
            for line in range(middle if half == 0 else lines - middle):
                line_cos, line_sin = table[0, width + line], table[1, width + line]
                for column in range(0, width, WIDTH):
                    at = (half * middle + line) * width + column
                    re, im = load(image, at), spread(0) if project else load(image, imaginary + at)
                    d_re, d_im = turn_back(step_re, step_im, load(held, at), load(held, imaginary + at))
                    if tikhonov:
                        d_re, d_im = d_re - re * tikhonov, d_im - im * tikhonov
                    if tv:
                        d_re += _divergence(normals, plane + at, width, plane, shape[0] > 1) * (tv * peak)
                        if not project:
                            d_im += _divergence(normals[1:], plane + at, width, plane, shape[0] > 1) * (tv * peak)
                    m_re, m_im = turn_back(load(coil_map, at), load(coil_map, imaginary + at), line_cos, line_sin)
                    m_re, m_im = turn_back(m_re, m_im, load(table, column), load(table, sines + column))
                    if len(field):
                        cos, sin = cos_sin(load(field, at) * moment)
                        m_re, m_im = turn_back(m_re, m_im, cos, sin)
                    store(held, at, m_re)
                    store(held, imaginary + at, m_im)
                    re += d_re
                    if project:
                        square = at_least(re * re + d_im * d_im, TINY)
                        re = sqrt(square)
                        sum_re, sum_im = sum_re + re * m_re, sum_im + re * m_im
                    else:
                        im += d_im
                        square = re * re + im * im
                        store(image, imaginary + at, im)
                        sum_re, sum_im = sum_re + (re * m_re - im * m_im), sum_im + (re * m_im + im * m_re)
                    store(image, at, re)
                    if tv:
                        peaks = at_least(peaks, square)
            post(board, half, row + 1, total(sum_re), total(sum_im), largest(peaks))


def solve_general(rows: Rows, sweeps: int, project: bool, tikhonov: float, tv: float, progress: Progress) -> Array:
    """The image after `sweeps` sweeps."""
    coils, nz, ny, nx = rows.maps.shape
    lines, width = nz * ny, padded(nx)
    # The spare vectors are read by TV, and keep arrays that are used together off the same sets of the cache.
    size = (lines * width + 2 * WIDTH) | WIDTH

    def view(values: Array) -> Array:
        return values[..., : lines * width].reshape(*values.shape[:-1], nz, ny, width)[..., :nx]

    planes = aligned(2 + coils, 2, size)
    image, held, maps = planes[0], planes[1], planes[2:]
    view(maps[:, 0])[...], view(maps[:, 1])[...] = rows.maps.real, rows.maps.imag
    field, time = aligned(0), np.zeros(len(rows.k), np.float32)
    if rows.field_hz is not None:
        field, time[:] = aligned(size), rows.time_s
        view(field)[...] = rows.field_hz
    normals = aligned(1 if project else 2, 3, size + ny * width if tv else 0)
    inside = (np.arange(width) < nx - 1).astype(np.float32)
    along = np.stack(np.broadcast_arrays(0, 0, np.arange(nx) - nx // 2))
    z, y = np.divmod(np.arange(lines + lines % 2), ny)
    positions = np.stack([places(along, half) for half in np.split(np.stack([z - nz // 2, y - ny // 2, 0 * y]), 2, 1)])
    tables, board = aligned(2, 2, positions.shape[2]), new_board()
    weights = np.float32(rows.gain), np.float32(tikhonov), np.float32(tv)
    arrays = image, held, maps, field, normals, inside, positions, tables, board, rows.k, time, rows.data
    advance = partial(_advance, *arrays, (nz, ny, nx), weights, project)
    run(advance, board, sweeps * rows.data.size + 1, 3 * size, not tv, progress)
    return view(image[0]) if project else view(image[0]) + 1j * view(image[1])
