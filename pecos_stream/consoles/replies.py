"""The samples in whatever a MaRCoS client or server returns."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError

_CLOCK_MHZ = 122.88
_REPLY_TYPES = (128, 129)
_NOT_SAMPLES = "Give what Experiment.run() returned, the server's reply, or complex [channel, sample]."


def samples_of(result: Any, dwell_us: float) -> NDArray[np.complex128]:
    """`[channel, sample]` from `(rxd, status)`, `rxd`, the server's raw reply, `(reply, status)` or a bare array."""
    if isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping):
        result, status = result
        if not _is_reply(result):  # a reply carries the same status
            _check(status)
    if _is_reply(result):
        _check(result[5])
        commands = _by_name(result[4])
        result = commands.get("run_seq", commands.get("read_rx"))
        result = result if isinstance(result, Mapping) else {}
    if not isinstance(result, Mapping):
        samples = _array(result, "iufc")
        if samples.dtype.kind != "c" or samples.ndim not in (1, 2):
            raise PecosError(_NOT_SAMPLES)
        return np.atleast_2d(samples).astype(np.complex128)
    named = _by_name(result)
    channels = [_channel(named, name, dwell_us) for name in ("rx0", "rx1") if any(key[:3] == name for key in named)]
    if len({len(channel) for channel in channels}) > 1:
        raise PecosError(f"rx0 has {len(channels[0])} samples and rx1 has {len(channels[1])}. Run the batch again.")
    return np.array(channels) if channels else np.zeros((1, 0), np.complex128)


def _is_reply(result: Any) -> bool:
    return (
        isinstance(result, tuple | list)
        and len(result) == 6
        and isinstance(result[0], int)
        and result[0] in _REPLY_TYPES
    )


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _by_name(mapping: Any) -> dict[str, Any]:
    return {_text(key): value for key, value in mapping.items()} if isinstance(mapping, Mapping) else {}


def _check(status: Any) -> None:
    lists = _by_name(status)
    if lists.get("errors"):
        reasons = "; ".join(map(_text, lists["errors"]))
        raise PecosError(f"The console reported an error, so this run was not used: {reasons}. Run it again.")
    for text in lists.get("warnings", ()):
        warnings.warn(f"The console warned: {_text(text)}", RuntimeWarning, stacklevel=4)


def _array(values: Any, kinds: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.size and array.dtype.kind not in kinds:
        raise PecosError(_NOT_SAMPLES)
    return array


def _channel(named: Mapping[str, Any], name: str, dwell_us: float) -> NDArray[np.complex128]:
    if name in named:
        return _array(named[name], "c").astype(np.complex128).ravel()
    # The server sends signed 32-bit values as unsigned ones.
    i, q = (_array(named.get(f"{name}_{part}", ()), "iu").astype(np.int64).astype(np.int32).ravel() for part in "iq")
    if len(i) != len(q):
        raise PecosError(f"{name}_i has {len(i)} samples and {name}_q has {len(q)}. Run the batch again.")
    # The FPGA divides the CIC's gain by a power of two. What remains is taken out, as the client does.
    rate = max(round(dwell_us * _CLOCK_MHZ), 1)
    return np.asarray((i + 1j * q) * 2 ** ((6 * math.log2(4096 / rate)) % 1 - 24))
