"""The fast kernel of sequential ART: one coil, a map of unit modulus, projection, and nothing else.

One trip through the image applies a row and takes the next row's dot product. Three things save arithmetic:

- Every pixel's update d has the same modulus, so |ρ + d|² = ρ·(ρ + 2·Re d) + |d|² needs no imaginary part.
- Where k runs straight along the lines, as in a Cartesian or EPI readout, the lines' phases are put into the map once.
- Elsewhere lines are taken in pairs, mirrored about the middle of the image, whose phases are each other's negatives.

The trip runs down strips one register wide, so that the factor along the line and the sums stay in registers.
"""

from functools import partial

import numpy as np

from ...arrays import Array, Progress
from ...kernels.simd import (
    REGISTER,
    WIDTH,
    Lanes,
    aligned,
    at_least,
    inline,
    kernel,
    load_register,
    newton_sqrt,
    spread_register,
    sqrt,
    store,
    total,
)
from .lockstep import new_board, post, posted, rows_done, run, wait
from .rows import TINY, Rows, places, tabulate, turn_back

# A strip holds, for each pair, ρ and the map's real and imaginary part of one line, and then of its mirror image.
_LINE, _PAIR = 3 * REGISTER, 6 * REGISTER
_LONG = 8  # samples in a straight run that repay turning the map


@inline
def _square(strip: Array, at: int, g_re: Lanes, g_im: Lanes, d_squared: Lanes) -> Lanes:
    """|ρ + d|², where 2·d = g·conj(map)."""
    rho = load_register(strip, at)
    return at_least(
        rho * (rho + load_register(strip, at + REGISTER) * g_re + load_register(strip, at + 2 * REGISTER) * g_im)
        + d_squared,
        TINY,
    )


@inline
def _keep(strip: Array, at: int, rho: Lanes, re: Lanes, im: Lanes) -> tuple[Lanes, Lanes]:
    """Store ρ, and add ρ·map to a sum."""
    store(strip, at, rho)
    return re + rho * load_register(strip, at + REGISTER), im + rho * load_register(strip, at + 2 * REGISTER)


@inline
def _straight(strip: Array, h_re: Lanes, h_im: Lanes, d_squared: Lanes) -> tuple[Lanes, Lanes]:
    """Go down a strip whose map already has the lines' phases."""
    re = im = spread_register(0)
    # Each line is stored before the next is read. The compiler would else read all four, and run out of registers.
    for at in range(0, strip.size, 2 * _PAIR):
        b, c, d = at + _LINE, at + 2 * _LINE, at + 3 * _LINE
        re, im = _keep(strip, at, sqrt(_square(strip, at, h_re, h_im, d_squared)), re, im)
        re, im = _keep(strip, b, sqrt(_square(strip, b, h_re, h_im, d_squared)), re, im)
        re, im = _keep(strip, c, sqrt(_square(strip, c, h_re, h_im, d_squared)), re, im)
        re, im = _keep(strip, d, newton_sqrt(_square(strip, d, h_re, h_im, d_squared)), re, im)
    return re, im


@inline
def _squares(
    strip: Array, pair: int, cos: float, sin: float, h_re: Lanes, h_im: Lanes, d_squared: Lanes
) -> tuple[Lanes, Lanes]:
    g_re, g_im = h_re * cos, h_im * cos
    return (
        _square(strip, pair * _PAIR, g_re - h_im * sin, g_im + h_re * sin, d_squared),
        _square(strip, pair * _PAIR + _LINE, g_re + h_im * sin, g_im - h_re * sin, d_squared),
    )


@inline
def _oblique(
    strip: Array, now: Array, then: Array, first: int, h_re: Lanes, h_im: Lanes, d_squared: Lanes
) -> tuple[Lanes, Lanes]:
    """Go down a strip with the lines' phases of this row and of the next, which start at `first` in their tables."""
    even_re = even_im = odd_re = odd_im = spread_register(0)
    last = len(strip) - 1
    a, b = _squares(strip, 0, now[0, first], now[1, first], h_re, h_im, d_squared)
    for pair in range(last + 1):
        at, line, rho_a, rho_b = pair * _PAIR, np.uintp(first + pair), sqrt(a), sqrt(b)
        if pair < last:  # work for the time that the roots take
            following = np.uintp(first + pair + 1)
            a, b = _squares(strip, pair + 1, now[0, following], now[1, following], h_re, h_im, d_squared)
        store(strip, at, rho_a)
        store(strip, at + _LINE, rho_b)
        a_re, a_im = rho_a * load_register(strip, at + REGISTER), rho_a * load_register(strip, at + 2 * REGISTER)
        b_re, b_im = rho_b * load_register(strip, at + 4 * REGISTER), rho_b * load_register(strip, at + 5 * REGISTER)
        even_re, even_im = even_re + (a_re + b_re) * then[0, line], even_im + (a_im + b_im) * then[0, line]
        odd_re, odd_im = odd_re + (a_re - b_re) * then[1, line], odd_im + (a_im - b_im) * then[1, line]
    return even_re + odd_im, even_im - odd_re


@inline
def _turn(pixels: Array, maps: Array, table: Array, first: int) -> None:
    """Give the pixels their maps, with the lines' phases from a table."""
    pairs = pixels.shape[1]
    for strip in range(len(pixels)):
        for line in range(2 * pairs):
            at, cos, sin = 2 * pairs * strip + line, table[0, first + line // 2], table[1, first + line // 2]
            re, im = load_register(maps, 2 * REGISTER * at), load_register(maps, 2 * REGISTER * at + REGISTER)
            re, im = turn_back(re, im, cos, -sin if line & 1 else sin)
            store(pixels, _LINE * at + REGISTER, re)
            store(pixels, _LINE * at + 2 * REGISTER, im)


@inline
def _tabulate(k: Array, base: Array, positions: Array, width: int, table: Array) -> None:
    tabulate(k[0], k[1], k[2], positions, 0, width, table)
    tabulate(k[0] - base[0], k[1] - base[1], 0.0, positions, width, positions.shape[1], table)


@kernel
def _advance(
    pixels: Array,
    maps: Array,
    positions: Array,
    tables: Array,
    board: Array,
    k: Array,
    bases: Array,
    data: Array,
    gain: np.float32,
    first: int,
    end: int,
    stop: int,
    patience: int,
) -> None:
    strips, samples = pixels.shape[1], len(k)
    width, sines = -(-strips * REGISTER // WIDTH) * WIDTH, positions.shape[2]
    for row in range(min(rows_done(board, first), rows_done(board, end - 1)), stop):
        t = row % samples
        this, following, base = k[t], k[t + 1 if t + 1 < samples else 0], bases[t]
        straight = this[0] == following[0] == base[0] and this[1] == following[1] == base[1]
        for half in range(first, end):
            if rows_done(board, half) > row:
                continue
            now, then = tables[half, row & 1], tables[half, ~row & 1]
            if row == 0 or base[0] != bases[t - 1, 0] or base[1] != bases[t - 1, 1]:
                tabulate(base[0], base[1], 0.0, positions[half], width, sines, now)
                _turn(pixels[half], maps[half], now, width)
                _tabulate(this, base, positions[half], width, now)
            _tabulate(following, base, positions[half], width, then)
            patience = wait(board, half, row, patience)
            if patience < 0:
                return
            dot_re, dot_im, _ = posted(board, row)
            step_re, step_im = data[t, 0].real - gain * dot_re, data[t, 0].imag - gain * dot_im
            d_squared, sum_re, sum_im = (
                spread_register(step_re * step_re + step_im * step_im),
                spread_register(0),
                spread_register(0),
            )
            for count in range(strips):
                # Back and forth, so that a trip starts on the strips that the last one left in the cache.
                strip = strips - 1 - count if row & 1 else count
                at = strip * REGISTER
                h_re, h_im = turn_back(
                    load_register(now, at), load_register(now, sines + at), step_re + step_re, -step_im - step_im
                )
                if straight:
                    re, im = _straight(pixels[half, strip], h_re, h_im, d_squared)
                else:
                    re, im = _oblique(pixels[half, strip], now, then, width, h_re, h_im, d_squared)
                re, im = turn_back(re, im, load_register(then, at), load_register(then, sines + at))
                sum_re, sum_im = sum_re + re, sum_im + im
            post(board, half, row + 1, total(sum_re), total(sum_im), 0.0)


def _bases(k: Array) -> Array:
    """For each sample, the (kz, ky) whose phases the map holds: that of the latest long straight run."""
    starts = np.flatnonzero(np.append(True, (k[1:, :2] != k[:-1, :2]).any(axis=1)))
    starts = np.union1d(0, starts[np.diff(starts, append=len(k)) >= _LONG])
    return np.repeat(k[starts, :2], np.diff(starts, append=len(k)), axis=0)


def solve_paired(rows: Rows, sweeps: int, progress: Progress) -> Array:
    """The image after `sweeps` sweeps."""
    shape = nz, ny, nx = rows.maps.shape[1:]
    lines, width = nz * ny, -(-nx // REGISTER) * REGISTER
    pairs = -(-lines // 8) * 2  # in each half; an even number
    # Line number `lines` is padding: its map is zero, so it adds to no sum. It is also the middle line's partner.
    members = np.full((2 * pairs, 2), lines)
    members[: lines - lines // 2, 0] = np.arange(lines // 2, lines)
    members[lines % 2 : lines - lines // 2, 1] = np.arange(lines // 2)[::-1]
    picked = np.pad(rows.maps.reshape(lines, nx), ((0, 1), (0, width - nx)))[members]
    picked = picked.reshape(2, pairs, 2, -1, REGISTER).transpose(0, 3, 1, 2, 4)  # [half, strip, pair, side, lane]
    pixels, maps = aligned(*picked.shape[:4], 3, REGISTER), aligned(*picked.shape[:4], 2, REGISTER)
    maps[..., 0, :], maps[..., 1, :] = picked.real, picked.imag
    # The middle of an even axis is half a pixel before the origin. The factor along the line carries that offset.
    along = np.stack(np.broadcast_arrays((nz % 2 - 1) / 2, (ny % 2 - 1) / 2, np.arange(nx) - nx // 2))
    z, y = np.divmod(members[:, 0], ny)
    across = np.stack([z - (nz - 1) / 2, y - (ny - 1) / 2, 0 * y])
    positions = np.stack([places(along, half) for half in np.split(across, 2, axis=1)])
    tables, board = aligned(2, 2, 2, positions.shape[2]), new_board()
    arguments = pixels, maps, positions, tables, board, rows.k, _bases(rows.k), rows.data, np.float32(rows.gain)
    run(partial(_advance, *arguments), board, sweeps * len(rows.k), pixels.size // 3, True, progress)
    image = np.empty((lines + 1, width), np.float32)
    image[members] = pixels[..., 0, :].transpose(0, 2, 3, 1, 4).reshape(-1, 2, width)
    return image[:lines, :nx].reshape(shape)
