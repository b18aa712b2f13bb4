"""Polynomials of x, y and z in mm, whose terms are named as `1`, `x` or `x2yz10`."""

import itertools
import re
from collections.abc import Mapping

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ...arrays import Array, Real, Shape
from ...kernels.cores import checkpoint

TERM = re.compile(r"1|([xyz]([1-9][0-9]?)?){1,9}")
_MOST_FITTED = 20_000  # pixels


def _powers(term: str) -> tuple[int, ...]:
    factors = re.findall(r"([xyz])(\d*)", term)
    return tuple(sum(int(power or 1) for name, power in factors if name == axis) for axis in "xyz")


def _name(powers: tuple[int, ...]) -> str:
    return "".join(f"{axis}{n if n > 1 else ''}" for axis, n in zip("xyz", powers, strict=True) if n) or "1"


def places_mm(affine: Real, z: Array, y: Array, x: Array) -> Real:
    """`[3, z, y, x]`: where `affine` takes these indices (x, y, z, 1)."""
    return np.stack([a * x + (b * y[:, None] + (c * z[:, None, None] + d)) for a, b, c, d in affine[:3]])


def evaluate(polynomial: Mapping[str, float], affine: Real, shape: Shape) -> Real:
    """At the pixels `[z, y, x]` that `affine` places. It is not finite where it overflows."""
    terms = [(_powers(term), coefficient) for term, coefficient in polynomial.items()]
    count = 1 + max((sum(powers) for powers, _ in terms), default=0)
    # Along each axis it is a polynomial of the index too, so that a few nodes give it everywhere.
    nodes = [(chebpts1(count) + 1) / 2 * (n - 1) if count < n else np.arange(n, dtype=float) for n in shape]
    x, y, z = places_mm(affine, *nodes)
    values = np.zeros(x.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for (i, j, k), coefficient in terms:
            checkpoint()
            values += coefficient * x**i * y**j * z**k
        for n in shape:  # each product moves its axis to the end
            weights: Real = np.eye(n)
            if count < n:
                at_nodes, at_pixels = (chebvander(t, count - 1).T for t in (chebpts1(count), np.linspace(-1, 1, n)))
                weights = np.linalg.solve(at_nodes, at_pixels)
            values = np.tensordot(values, weights, (0, 0))
    return values


def fit(values: Real, weights: Real, affine: Real, degree: int) -> dict[str, float]:
    """The weighted least-squares polynomial of a map. That of one plane does not change across the plane."""
    indices = np.argwhere(weights > 0)
    indices = indices[np.random.default_rng(0).permutation(len(indices))[:_MOST_FITTED]]
    places = indices[:, ::-1] @ affine[:3, :3].T + affine[:3, 3]
    # Fitted along the map's own axes, each with no higher a degree than it has planes for, and then turned.
    middle, half = indices.mean(axis=0), np.maximum(np.ptp(indices, axis=0) / 2, 1)
    most = [len(np.unique(along)) - 1 for along in indices.T]
    every = [powers for powers in itertools.product(range(degree + 1), repeat=3) if sum(powers) <= degree]
    own = [powers for powers in every if all(power <= top for power, top in zip(powers, most, strict=True))]
    root = np.sqrt(weights[*indices.T])
    design = _monomials((indices - middle) / half, own) * root[:, None]
    coefficients = np.linalg.lstsq(design, values[*indices.T] * root, rcond=1e-9)[0]
    size_mm = float(np.abs(places).max()) or 1.0
    probes = size_mm * np.random.default_rng(0).uniform(-1, 1, (4 * len(every), 3))
    probed = np.linalg.solve(affine[:3, :3], (probes - affine[:3, 3]).T).T[:, ::-1]
    wanted = _monomials((probed - middle) / half, own) @ coefficients
    turned = np.linalg.lstsq(_monomials(probes / size_mm, every), wanted, rcond=None)[0]
    ordered = sorted(zip(every, turned, strict=True), key=lambda term: (sum(term[0]), term[0][::-1]))
    return {_name(powers): float(hz / size_mm ** sum(powers)) for powers, hz in ordered if abs(hz) > 1e-6}


def _monomials(points: Real, powers: list[tuple[int, ...]]) -> Real:
    """`[point, term]` of `[point, 3]`."""
    table, (i, j, k) = points.T[:, :, None] ** np.arange(max(map(max, powers)) + 1), np.transpose(powers)
    return np.asarray(table[0][:, i] * table[1][:, j] * table[2][:, k])
