"""The flat keys of a `.mat` file, read as numbers and text only."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError


class MatFile:
    """Each getter takes a key's alternative spellings, and names the key when it is missing or unusable."""

    def __init__(self, path: Path) -> None:
        from scipy.io import loadmat

        try:
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                contents = loadmat(file)
        except NotImplementedError:
            raise PecosError(
                "It is in MATLAB's v7.3 format. Use the file that MaRGE wrote, or save with -v7."
            ) from None
        except Exception as error:  # noqa: BLE001 - the parser raises whatever the damage leads it to
            raise PecosError(f"It is not a whole MATLAB file ({error}). Copy it from the console again.") from None
        self._values = {key: value for key, value in contents.items() if not key.startswith("__")}

    def has(self, *keys: str) -> bool:
        """Whether any of the keys holds something."""
        return any(np.size(self._values.get(key, ())) for key in keys)

    def listing(self) -> str:
        """The keys, for a message."""
        return ", ".join(ascii(key)[1:-1] for key in sorted(self._values)[:200]) or "none"

    def text(self, key: str) -> str:
        """A string, or an empty one."""
        value = np.asarray(self._values.get(key, ()))
        return str(value.flat[0]).strip() if value.dtype.kind == "U" and value.size else ""

    def samples(self, *keys: str) -> NDArray[np.complex128]:
        """A complex array in its stored shape."""
        return self._array(keys, "iufc").astype(np.complex128, copy=False)

    def numbers(self, *keys: str, count: int | None = None, default: Any = None) -> NDArray[np.float64]:
        """A flat array of finite real numbers."""
        if default is not None and not self.has(*keys):
            return np.array(default, np.float64, ndmin=1)
        values = self._array(keys, "iuf").astype(np.float64).ravel()
        if not np.isfinite(values).all() or count not in (None, len(values)):
            raise PecosError(f"Its key {keys[0]} must hold {count or 'only'} finite number(s).")
        return values

    def number(self, *keys: str, default: float | None = None) -> float:
        """One real number."""
        return float(self.numbers(*keys, count=1, default=default)[0])

    def integers(self, *keys: str, count: int | None = None, least: int = 0, default: Any = None) -> list[int]:
        """Whole numbers."""
        values = self.numbers(*keys, count=count, default=default)
        if (values % 1).any() or values.min() < least or values.max() >= 2**31:
            raise PecosError(f"Its key {keys[0]} must hold whole numbers from {least}.")
        return [int(value) for value in values]

    def integer(self, *keys: str, least: int = 0, default: int | None = None) -> int:
        """One whole number."""
        return self.integers(*keys, count=1, least=least, default=default)[0]

    def _array(self, keys: tuple[str, ...], kinds: str) -> NDArray[Any]:
        for key in keys:
            if self.has(key):
                value = np.asarray(self._values[key])
                if value.dtype.kind not in kinds:
                    raise PecosError(f"Its key {key} must hold numbers, not {value.dtype.name}.")
                return value
        raise PecosError(f"It lacks the key {' or '.join(keys)}. Its keys are: {self.listing()}.")
