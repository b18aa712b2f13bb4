"""MaRGE's B0 fits: text such as `1e-6 -5e-5*(x**1) + 3e-3*(y**2)*(x**1)`, in tesla, of metres along its own axes.

The text is parsed here and never evaluated. Our side is what `field_map.polynomial` takes: Hz, of mm along LPS.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...errors import PecosError
from .placement import SCANNER_AXES

GAMMA_HZ_PER_T = 42.57747892e6  # as MaRGE has it
MIRRORED = (-1, -1, -1)  # a fit's axes run against those of MaRGE's images

Powers = tuple[int, ...]  # of x, y and z
Polynomial = dict[Powers, float]

_CONSTANT = (0, 0, 0)
_MOST_DEGREE = 20  # the fits in use go up to 10
_MOST_DEPTH = 30
_MOST_STEPS = 500_000  # a full fit of the highest degree takes a tenth of this
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\*\*|[\w.]+|\S")
# For each of MaRGE's axes: the LPS axis along it, and whether the two run the same way.
_LPS_AXIS = np.abs(SCANNER_AXES).argmax(axis=1)
_LPS_SIGN = SCANNER_AXES.sum(axis=1)


def read_fit(text: str, signs: Sequence[int] = MIRRORED, shift_m: Sequence[float] = (0, 0, 0)) -> dict[str, float]:
    """The terms for `field_map.polynomial`. At p on MaRGE's axes, the field is the fit's value at signs·p + shift."""
    fit = _Parser(text).whole()
    size = max(map(max, fit), default=0) + 1
    terms = np.zeros((size,) * 3)
    for powers, coefficient in fit.items():
        terms[powers] = coefficient * GAMMA_HZ_PER_T
    with np.errstate(over="ignore", invalid="ignore"):
        for scale, shift in zip(1e-3 * _LPS_SIGN * signs, np.array(shift_m, float), strict=True):
            # Row n holds the powers of p in (scale·p + shift)ⁿ. Each product moves the axis to the end.
            rows = [[math.comb(n, m) * scale**m * shift ** max(n - m, 0) for m in range(size)] for n in range(size)]
            terms = np.tensordot(terms, rows, (0, 0))
    if not np.isfinite(terms).all():
        raise PecosError("The B0 fit holds a number that is too large. Fit it again, in tesla and metres.")
    terms = terms.transpose(np.argsort(_LPS_AXIS))
    return {_name(powers): float(terms[tuple(powers)]) for powers in np.argwhere(terms).tolist()}


def write_fit(polynomial: Mapping[str, float]) -> str:
    """The text for a file in MaRGE's `b0_maps/fits/`, from the terms of `field_map.polynomial`."""
    fit: Polynomial = defaultdict(float)
    for term, coefficient in polynomial.items():
        factors = re.findall(r"([xyz])(\d*)", term)
        along = [sum(int(power or 1) for name, power in factors if name == "xyz"[axis]) for axis in _LPS_AXIS]
        fit[tuple(along)] += coefficient * float(np.prod((1e3 * _LPS_SIGN * MIRRORED) ** along)) / GAMMA_HZ_PER_T
    parts = [
        f"{fit[powers]:+.12e}" + "".join(f"*({axis}**{n})" for axis, n in zip("xyz", powers, strict=True) if n)
        for powers in sorted(fit, key=lambda powers: (sum(powers), powers[::-1]))
    ]
    if not any(map(any, fit)):
        parts.append("+0*x")  # Tyger's own reconstruction needs an array, which a constant would not give it
    return " ".join(parts).removeprefix("+")


def _name(powers: Sequence[int]) -> str:
    """Such as `x2y`."""
    return "".join(f"{axis}{n if n > 1 else ''}" for axis, n in zip("xyz", powers, strict=True) if n) or "1"


class _Parser:
    """Sums, products, whole powers and brackets of numbers, x, y and z, with Python's precedence."""

    def __init__(self, text: str) -> None:
        self._tokens: Iterator[re.Match[str]] = _TOKEN.finditer(text)
        self._token, self._at, self._steps = "", 0, 0
        self._take()

    def whole(self) -> Polynomial:
        if not self._token:
            return {}
        fit = self._sum(0)
        if self._token:
            raise self._unexpected()
        return fit

    def _sum(self, depth: int) -> Polynomial:
        if depth > _MOST_DEPTH:
            raise PecosError(f"The B0 fit has brackets more than {_MOST_DEPTH} deep. Write it as a sum of terms.")
        total: Polynomial = defaultdict(float, self._product(depth))
        while self._token in ("+", "-"):  # the sign is read with the factor that follows
            for powers, coefficient in self._product(depth).items():
                total[powers] += coefficient
        return total

    def _product(self, depth: int) -> Polynomial:
        product = self._factor(depth)
        while self._token in ("*", "/"):
            divide, factor = self._take() == "/", self._factor(depth)
            if divide:
                if set(factor) != {_CONSTANT} or not factor[_CONSTANT]:
                    raise PecosError("The B0 fit divides by zero, or by x, y or z. Only a polynomial can be used.")
                factor = {_CONSTANT: 1 / factor[_CONSTANT]}
            product = self._times(product, factor)
        return product

    def _factor(self, depth: int) -> Polynomial:
        sign = 1.0
        while self._token in ("+", "-"):
            sign *= -1 if self._take() == "-" else 1
        base, power = self._atom(depth), 1.0
        if self._token in ("**", "^"):  # MaRGE prints its fits with ^, and saves them with **
            self._take()
            exponent = self._atom(depth)
            power = exponent[_CONSTANT] if set(exponent) == {_CONSTANT} else -1
            if power not in range(_MOST_DEGREE + 1):
                raise PecosError(f"The powers in a B0 fit must be whole numbers from 0 to {_MOST_DEGREE}.")
        factor: Polynomial = {_CONSTANT: sign}
        for _ in range(int(power)):
            factor = self._times(factor, base)
        return factor

    def _atom(self, depth: int) -> Polynomial:
        if self._token in ("x", "y", "z"):
            name = self._take()
            return {tuple(int(axis == name) for axis in "xyz"): 1.0}
        if self._token == "(":
            self._take()
            inner = self._sum(depth + 1)
            if self._token != ")":
                raise self._unexpected()
            self._take()
            return inner
        if not re.match(r"\.?[0-9]", self._token):
            raise self._unexpected()
        return {_CONSTANT: float(self._take())}

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._spend(len(left) * len(right))
        if max(map(sum, left)) + max(map(sum, right)) > _MOST_DEGREE:
            raise PecosError(f"The B0 fit's degree is above {_MOST_DEGREE}. Fit it with a lower order.")
        product: Polynomial = defaultdict(float)
        for (x, y, z), first in left.items():
            for (u, v, w), second in right.items():
                product[x + u, y + v, z + w] += first * second
        return product

    def _take(self) -> str:
        self._spend(1)
        taken, found = self._token, next(self._tokens, None)
        self._token, self._at = (found[0], found.start()) if found else ("", self._at)
        return taken

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise PecosError("The B0 fit is too long. Write it as a plain sum of terms, of a lower order.")

    def _unexpected(self) -> PecosError:
        what = f"has {self._token[:20]!a} at character {self._at + 1}" if self._token else "ends too early"
        return PecosError(
            f"The B0 fit {what}. It must be a polynomial in x, y and z, such as 1e-6 + 3e-3*(y**2)*(x**1); "
            "functions such as lpmv are not read. Use a fit from MaRGE's SPDS sequence or from `pecos-stream fieldmap`."
        )
