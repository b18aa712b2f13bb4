"""Fold an oversampled readout into few weighted samples that give the same normal equations.

Along a smooth stretch of trajectory, every row exp(-2πi k(t)·r) of the model is a polynomial in t to within
rounding, of a degree set by the stretch's length in k-space and not by its number of samples. Projecting the
samples on those polynomials therefore keeps Mᴴs, and the Gauss quadrature of the sample times keeps MᴴM. Unlike a
low-pass filter, this has no roll-off and no transient at the ends of the readout.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, hypot, pi, sqrt
from operator import is_

import numpy as np

from ..arrays import Complex, Real
from ..kernels.simd import WIDTH, aligned, kernel, load, padded, spread, store
from .samples import Samples

REACH = 1.0  # FOVs from the centre: rows are kept for a model of twice the FOV
_STRETCH = 16.0  # cycles per FOV folded at a time; the cost per sample grows with it
_PATH_DEGREE = 16  # a stretch is smooth if a polynomial of this degree follows it ...
_PATH_ERROR = 2e-3  # ... to within this many cycles per FOV
_LONGEST = 4096  # samples in a stretch, which bounds the size of a rule
_GAIN = 1.5  # fold only where it shortens the readout by this much


@dataclass(frozen=True)
class _Rule:
    """The Gauss quadrature of n equally spaced samples."""

    index: Real  # [node], the nodes' places among the samples
    weight: Real  # [node], summing to n
    fit: Real  # [block, sample, node in block], from samples to their least-squares polynomial at the nodes
    path: Real  # [sample, degree], orthonormal polynomials of low degree
    path_at_nodes: Real  # [degree, node]


@lru_cache(maxsize=64)
def _rule(samples: int, nodes: int) -> _Rule:
    t = np.linspace(-1, 1, samples)
    basis = np.empty((nodes, samples))
    basis[0] = samples**-0.5
    for j in range(1, nodes):  # Lanczos; the plain three-term recurrence is unstable on equally spaced points
        v = t * basis[j - 1]
        v -= (basis[:j] @ v) @ basis[:j]
        basis[j] = v / np.linalg.norm(v)
    places, vectors = np.linalg.eigh((basis * t) @ basis.T)
    at_nodes = vectors / (vectors[0] * samples**0.5)
    degree = min(_PATH_DEGREE, nodes // 2)
    fit = aligned(padded(nodes) // WIDTH, samples, WIDTH)
    fit[:] = (basis.T @ np.pad(at_nodes, ((0, 0), (0, -nodes % WIDTH)))).reshape(samples, -1, WIDTH).swapaxes(0, 1)
    return _Rule(
        index=(places + 1) / 2 * (samples - 1),
        weight=(samples * vectors[0] ** 2).astype(np.float32),
        fit=fit,
        path=np.ascontiguousarray(basis[:degree].T, np.float32),
        path_at_nodes=at_nodes[:degree].astype(np.float32),
    )


@dataclass(frozen=True)
class _Run:
    """Neighbouring stretches of one length."""

    start: int
    stretches: int
    length: int
    rule: _Rule | None  # None keeps the samples


@dataclass(frozen=True)
class _Plan:
    runs: list[_Run]
    k: Real  # [moving axis, node]
    index: Real
    weight: Real


def _runs(k: Real, start: int, stop: int) -> list[tuple[_Run, Real]]:
    """Cut samples `start` to `stop` into smooth stretches, halving around corners; give each run its nodes' k."""
    count, part = stop - start, k[:, start:stop]
    kept = [(_Run(start, 1, count, None), part)]
    if count < 32:
        return kept
    stride = max(1, count // 512)
    squares = np.square(part[:, stride::stride] - part[:, :-stride:stride]).sum(axis=0)
    speed = sqrt(squares.max()) / stride
    stretches = max(ceil(speed * count / _STRETCH), ceil(count / _LONGEST))
    length = count // stretches
    phase = pi * REACH * speed * length  # half the phase that a row gains along a stretch
    nodes = 4 * ceil((phase + 2.5 * phase ** (1 / 3) + 2) / 4)
    if nodes * _GAIN <= length:
        rule, end = _rule(length, nodes), start + stretches * length
        paths = k[:, start:end].reshape(-1, length)
        fitted = paths @ rule.path
        if np.abs(fitted @ rule.path.T - paths).max() < _PATH_ERROR:
            run = _Run(start, stretches, length, rule), (fitted @ rule.path_at_nodes).reshape(len(k), -1)
            return [run, *(_runs(k, end, stop) if end < stop else [])]
    elif float(np.sqrt(squares).mean()) / stride > 0.5 * speed:
        return kept  # not oversampled enough anywhere
    return _runs(k, start, start + count // 2) + _runs(k, start + count // 2, stop)


def _plan(k: Real) -> _Plan | None:
    runs = _runs(k, 0, k.shape[1])
    index, weight = [], []
    for run, _ in runs:
        if run.rule is None:
            index.append(run.start + np.arange(run.length, dtype=float))
            weight.append(np.ones(run.length, np.float32))
        else:
            index.append((run.start + run.length * np.arange(run.stretches)[:, None] + run.rule.index).ravel())
            weight.append(run.rule.weight[None].repeat(run.stretches, 0).ravel())
    nodes = np.concatenate([nodes for _, nodes in runs], axis=1)
    if nodes.shape[1] * _GAIN > k.shape[1]:
        return None
    return _Plan([run for run, _ in runs], nodes, np.concatenate(index), np.concatenate(weight))


@kernel
def _project(
    raw: Complex, start: int, stretches: int, fit: Real, nodes: int, out: Complex, at: int, sums: Real
) -> None:
    """For each coil and stretch, the samples from `start` on times `fit`, into `out` from `at` on."""
    blocks, length, _ = fit.shape
    for coil in range(len(raw)):
        for block in range(blocks):
            for stretch in range(stretches):
                part, first = raw[coil, start + stretch * length :], block * length * WIDTH
                re = im = other_re = other_im = spread(0.0)  # two of each, so that no sum waits for the one before
                for j in range(length // 2):
                    one, other = load(fit, first + 2 * j * WIDTH), load(fit, first + (2 * j + 1) * WIDTH)
                    a, b = part[np.uint64(2 * j)], part[np.uint64(2 * j + 1)]
                    re, other_re = re + one * a.real, other_re + other * b.real
                    im, other_im = im + one * a.imag, other_im + other * b.imag
                if length % 2:
                    one, a = load(fit, first + (length - 1) * WIDTH), part[length - 1]
                    re, im = re + one * a.real, im + one * a.imag
                store(sums, 0, re + other_re)
                store(sums, WIDTH, im + other_im)
                for j in range(min(WIDTH, nodes - block * WIDTH)):
                    out[coil, at + stretch * nodes + block * WIDTH + j] = complex(sums[0, j], sums[1, j])


def too_fast(span: float, count: int) -> bool:
    """Whether `count` samples along a path whose ends lie `span` apart are too few to be folded."""
    return span * pi * REACH * _GAIN > count


def _too_fast(samples: Samples) -> bool:
    """Spokes each have a path of their own. Their two ends tell that most are not worth a plan."""
    (kz, ky, kx), count = samples.k, int(samples.data.shape[1])
    return not count or too_fast(
        hypot(kz.item(-1) - kz.item(0), ky.item(-1) - ky.item(0), kx.item(-1) - kx.item(0)), count
    )


class Folder:
    """Folds one scan's readouts, and remembers the plans of the last few paths."""

    def __init__(self) -> None:
        self._known: list[tuple[list[Real], _Plan | None, list[Real]]] = []
        self._sums = aligned(2, WIDTH)

    def __call__(self, samples: Samples) -> Samples:
        """The folded readout, or the readout itself where folding gains nothing."""
        plan, nodes = self._plan_for(samples)
        if plan is None:
            return samples
        raw, at = np.ascontiguousarray(samples.data, np.complex64), 0
        data = np.empty((len(raw), len(plan.index)), np.complex64)
        for run in plan.runs:
            each = run.length if run.rule is None else len(run.rule.index)
            if run.rule is None:
                data[:, at : at + each] = raw[:, run.start : run.start + each]
            else:
                _project(raw, run.start, run.stretches, run.rule.fit, each, data, at, self._sums)
            at += each * run.stretches
        left = iter(nodes)
        kz, ky, kx = (next(left) if len(axis) > 1 else axis for axis in samples.k)
        return Samples(data, (kz, ky, kx), samples.start_s, samples.dwell_s, samples.noise, plan.weight, plan.index)

    def shortens(self, samples: Samples) -> bool:
        """Whether folding gains anything."""
        return self._plan_for(samples)[0] is not None

    def _plan_for(self, samples: Samples) -> tuple[_Plan | None, list[Real]]:
        if samples.weight is not None or _too_fast(samples) or not (moving := [k for k in samples.k if len(k) > 1]):
            return None, []
        for path, plan, nodes in self._known:
            if len(path) == len(moving) and all(map(is_, path, moving)):
                return plan, nodes
        plan = _plan(np.array(moving))
        nodes = [] if plan is None else list(plan.k)
        self._known = [(moving, plan, nodes), *self._known[:3]]
        return plan, nodes
