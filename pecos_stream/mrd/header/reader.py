"""The XML header, read tolerantly: what can be used is used, and each assumption is recorded."""

import math
from dataclasses import replace

from ...errors import PecosError
from ..markup import Node, plain, read_xml
from . import CounterRange, Diffusion, Encoding, Header, Multiband
from .names import (
    COUNTERS,
    DETAILS,
    DIMENSIONS,
    FOV_IS_ASSUMED,
    MEASUREMENT_PREFIX,
    NOTE_PREFIX,
    PARAMETER_KINDS,
    SEQUENCE,
)
from .spaces import AXES, Draft, MissingGeometry, complete

__all__ = ["MissingGeometry", "parse_header"]

MAX_ENCODINGS = 256
_DIMENSIONS = {plain(name): name for name in DIMENSIONS}
_KINDS = {plain(name): kind for name, kind in PARAMETER_KINDS.items()}


def parse_header(xml: bytes, fallback: Encoding | None = None) -> Header:
    """Read a header, or raise `PecosError`.

    A header without a matrix takes `fallback` for its encoding. Without one, the error is `MissingGeometry`.
    """
    assumed: list[str] = []
    document = read_xml(xml, assumed)
    nodes = document.all("encoding")
    if not nodes and document.all("encodedSpace"):
        nodes = [document]
    if document.children and not nodes and document.children[0].name != "ismrmrdheader":
        raise PecosError("The header is XML, but not an MRD header: its root must be `ismrmrdHeader`.")
    if len(nodes) > MAX_ENCODINGS:
        raise PecosError(f"The header has {len(nodes)} encoding spaces; at most {MAX_ENCODINGS} are supported.")
    try:
        encodings = _encodings(nodes, assumed)
    except MissingGeometry:
        if fallback is None:
            raise
        encodings = [fallback]

    parameters = {name: value for node in document.all("userParameters") for name, value in _parameters(node).items()}
    if parameters.pop(FOV_IS_ASSUMED, 0):
        encodings = [replace(encoding, fov_known=False) for encoding in encodings]
        assumed.append("The header marks its FOV as made up, so do not measure lengths in the images.")
    for name in [name for name in parameters if name.startswith(NOTE_PREFIX)]:
        assumed.append("".join(filter(str.isprintable, " ".join(str(parameters.pop(name)).split())))[:500])
    system, timing = document.find("acquisitionSystemInformation"), document.find("sequenceParameters")
    channels = _within(system, "receiverChannels", 1, 65535, assumed)
    carried = {
        name: str(parameters.pop(MEASUREMENT_PREFIX + name))
        for name in DETAILS["measurementInformation"]
        if MEASUREMENT_PREFIX + name in parameters
    }
    diffusion_counter, diffusion = _diffusion(timing, assumed)
    announced = (node.find("waveformType").text for node in document.all("waveformInformation"))
    return Header(
        encodings=tuple(encodings),
        frequency_hz=_frequency_hz(document, assumed),
        field_strength_t=_within(system, "systemFieldStrength_T", 1e-6, 50, assumed),
        receiver_channels=round(channels) if channels else None,
        noise_bandwidth=_within(system, "relativeReceiverNoiseBandwidth", 0.05, 2, assumed),
        parameters=parameters,
        sequence={name: values for name in SEQUENCE if (values := _series(timing, name))},
        details=carried | _details(document),
        assumptions=tuple(dict.fromkeys(assumed)),
        diffusion_counter=diffusion_counter,
        diffusion=diffusion,
        waveforms=tuple(dict.fromkeys(_word(kind).lower() or "other" for kind in announced)),
    )


def _encodings(nodes: list[Node], assumed: list[str]) -> list[Encoding]:
    if not nodes:
        raise MissingGeometry
    encodings = [_encoding(nodes[0], assumed)]
    for index, node in enumerate(nodes[1:], 1):
        own: list[str] = []
        try:
            encodings.append(_encoding(node, own))
        except MissingGeometry:
            encodings.append(encodings[0])
            own = ["It has no matrix; that of space 0 was assumed."]
        assumed += [f"Encoding space {index}: {text}" for text in own]
    return encodings


def _encoding(node: Node, assumed: list[str]) -> Encoding:
    limits = _limits(node.find("encodingLimits"), assumed)
    drafts = _draft(node, "encodedSpace", assumed), _draft(node, "reconSpace", assumed)
    encoded, recon, fov_known = complete(*drafts, limits, assumed)
    trajectory = _word(node.find("trajectory").text).lower()
    if not trajectory:
        assumed.append("The header names no trajectory; Cartesian was assumed for readouts that carry none.")
    description, parallel = node.find("trajectoryDescription"), node.find("parallelImaging")
    factors = parallel.find("accelerationFactor")
    step_1, step_2 = (round(_within(factors, COUNTERS[step], 1, 1024, assumed) or 1) for step in ("step_1", "step_2"))
    return Encoding(
        encoded,
        recon,
        trajectory or "cartesian",
        limits,
        description=_word(description.find("identifier").text),
        parameters=_parameters(description),
        acceleration=(step_1, step_2),
        calibration_mode=_word(parallel.find("calibrationMode").text).lower(),
        fov_known=fov_known,
        interleaving=_word(parallel.find("interleavingDimension").text).lower(),
        multiband=_multiband(parallel.find("multiband"), assumed),
        echo_train_length=round(_number(node.find("echoTrainLength").text) or 0) or None,
    )


def _multiband(node: Node, assumed: list[str]) -> Multiband | None:
    factor = round(_within(node, "multiband_factor", 1, 1024, assumed) or 1)
    if factor == 1:
        return None
    return Multiband(
        factor,
        _series(node, "dZ"),
        next(iter(_series(node, "deltaKz")), 0.0),
        _word(node.find("calibration").text) or "other",
        round(_within(node, "calibration_encoding", 1, MAX_ENCODINGS, assumed) or 0),
    )


def _diffusion(timing: Node, assumed: list[str]) -> tuple[str, tuple[Diffusion, ...]]:
    """The counter that indexes the table, and the table."""
    stated = _word(timing.find("diffusionDimension").text)
    counter = _DIMENSIONS.get(plain(stated), "")
    if stated and not counter:
        assumed.append(f"The header's diffusionDimension, '{stated}', is no counter and was ignored.")
    table = []
    for entry in timing.all("diffusion"):
        rl, ap, fh = (_number(entry.find(axis).text) or 0.0 for axis in ("rl", "ap", "fh"))
        b_value = _number(entry.find("bvalue").text)
        if b_value is None or not 0 <= b_value < 1e9:
            assumed.append("An entry of the diffusion table has no usable b-value, so the table was ignored.")
            return counter, ()
        table.append(Diffusion(b_value, (rl, ap, fh)))
    return counter, tuple(table)


def _draft(encoding: Node, name: str, assumed: list[str]) -> Draft:
    space = encoding.find(name)
    matrix, fov = space.find("matrixSize"), space.find("fieldOfView_mm")
    return Draft(
        name,
        # A matrix that is merely too large passes, to be refused by name against the server's limits.
        [round(_within(matrix, axis, 1, 2**32, assumed, f"{name} matrix ") or 0) for axis in AXES],
        [_within(fov, axis, 1e-5, 1e7, assumed, f"{name} FOV ") or 0.0 for axis in AXES],
    )


def _limits(node: Node, assumed: list[str]) -> dict[str, CounterRange]:
    limits = {}
    for counter, name in COUNTERS.items():
        if not (entry := node.find(name)).children:
            continue
        low, high, center = (_number(entry.find(part).text) for part in ("minimum", "maximum", "center"))
        low = 0 if low is None else low
        if high is None or not 0 <= low <= high <= 65535:
            assumed.append(f"The limits of {name} are no range of counters, and were ignored.")
            continue
        if center is None or not 0 <= center <= 65535:
            center = low  # as writers leave an unset one; under partial Fourier only the lines tell where it is
        limits[counter] = CounterRange(round(low), round(high), round(center))
    return limits


def _frequency_hz(document: Node, assumed: list[str]) -> float | None:
    conditions = document.find("experimentalConditions")
    value = _number(conditions.find("H1resonanceFrequency_Hz").text)
    if value and value != 1 and 0.01 < value < 1000:  # 1 is a placeholder; the Earth's field gives 2 kHz
        assumed.append(f"H1resonanceFrequency_Hz, {value:g}, is too low for Hz; MHz were assumed.")
        return value * 1e6
    return _within(conditions, "H1resonanceFrequency_Hz", 1e3, 2e9, assumed)


def _parameters(node: Node) -> dict[str, int | float | str]:
    """User parameters at any depth. A value that is not of its declared kind is kept as what it is."""
    parameters: dict[str, int | float | str] = {}
    for entry in node.walk():
        if kind := _KINDS.get(entry.name):
            fields = {child.name: child.text for child in entry.children}
            text = fields.get("value", "")
            value = None if kind is str else _number(text)
            if name := fields.get("name"):
                parameters[name] = text if value is None else int(value) if kind is int and value % 1 == 0 else value
    return parameters


def _series(node: Node, name: str) -> tuple[float, ...]:
    """A repeated element. One bad entry drops them all, since the counters index them by place."""
    values = [_number(entry.text) for entry in node.all(name)]
    usable = tuple(value for value in values if value is not None and abs(value) < 1e9)
    return usable if len(usable) == len(values) else ()


def _details(document: Node) -> dict[str, str]:
    details: dict[str, str] = {}
    for section, names in DETAILS.items():
        if given := {child.name: child.text for child in document.find(section).children}:
            details |= {name: text for name in names if (text := given.get(plain(name)))}
    for dependency in document.find("measurementInformation").all("measurementDependency"):
        if dependency.find("dependencyType").text.lower() == "noise":
            details["noiseDependency"] = dependency.find("measurementID").text or "unnamed"
    return details


def _within(parent: Node, name: str, low: float, high: float, assumed: list[str], prefix: str = "") -> float | None:
    """A number, or None where it is absent, zero (which writers put for unknown) or absurd."""
    text = parent.find(name).text
    value = _number(text)
    if value is not None and low <= value <= high:
        return value
    if text and value != 0:
        assumed.append(f"The header's {prefix}{name}, '{_word(text)}', is not plausible and was ignored.")
    return None


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", "."))  # printf writes a decimal comma in many locales, and never groups digits
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _word(text: str) -> str:
    """Header text made fit to appear in a message."""
    return "".join(char for char in text[:40] if char.isalnum() or char in "+-._, ")
