"""A `Header` as XML that follows the schema."""

from collections.abc import Iterable
from html import escape
from numbers import Integral

from ..markup import FORBIDDEN
from . import Encoding, Header, Multiband, Parameters, Space
from .names import COUNTERS, DETAILS, FOV_IS_ASSUMED, MEASUREMENT_PREFIX, NOTE_PREFIX, PARAMETER_KINDS, SEQUENCE

_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral")


def write_header(header: Header) -> bytes:
    """The header in ASCII, which every reader takes."""
    details = {section: _leaves(header.details, names) for section, names in DETAILS.items()}
    system = [
        _leaves(header.details, ("systemVendor", "systemModel")),
        _leaf("systemFieldStrength_T", header.field_strength_t),
        _leaf("relativeReceiverNoiseBandwidth", header.noise_bandwidth),
        _leaf("receiverChannels", header.receiver_channels),
        _leaves(header.details, ("institutionName", "stationName", "deviceID", "deviceSerialNumber")),
    ]
    marks: dict[str, int | str] = {} if all(space.fov_known for space in header.encodings) else {FOV_IS_ASSUMED: 1}
    if "patientPosition" not in header.details:
        names, details["measurementInformation"] = DETAILS["measurementInformation"], ""
        marks |= {MEASUREMENT_PREFIX + name: header.details[name] for name in names if name in header.details}
    body = [
        _group("subjectInformation", details["subjectInformation"]),
        _group("studyInformation", details["studyInformation"]),
        _group("measurementInformation", details["measurementInformation"]),
        _group("acquisitionSystemInformation", *system),
        _group("experimentalConditions", _leaf("H1resonanceFrequency_Hz", round(header.frequency_hz or 0))),
        *map(_encoding, header.encodings),
        _group("sequenceParameters", _sequence(header)),
        _group("userParameters", _parameters({**header.parameters, **marks})),
        *map(_waveform, header.waveforms),
    ]
    text = f'<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{"".join(body)}</ismrmrdHeader>'
    return text.encode("ascii", "xmlcharrefreplace")


def noting(notes: Iterable[str]) -> Parameters:
    """The user parameters that carry a converter's guesses. They are read back as the header's `assumptions`."""
    return {f"{NOTE_PREFIX}{number}": text for number, text in enumerate(notes, 1)}


def _encoding(encoding: Encoding) -> str:
    limits = "".join(
        _group(name, _leaf("minimum", span.minimum), _leaf("maximum", span.maximum), _leaf("center", span.center))
        for counter, name in COUNTERS.items()
        if (span := encoding.limits.get(counter))
    )
    parts = [
        _space("encodedSpace", encoding.encoded),
        _space("reconSpace", encoding.recon),
        f"<encodingLimits>{limits}</encodingLimits>",
        _leaf("trajectory", encoding.trajectory if encoding.trajectory in _TRAJECTORIES else "other"),
    ]
    if encoding.description or encoding.parameters:
        identifier = _leaf("identifier", encoding.description)
        parts.append(_group("trajectoryDescription", identifier, _parameters(encoding.parameters)))
    if encoding.acceleration != (1, 1) or encoding.calibration_mode or encoding.interleaving or encoding.multiband:
        factors = map(_leaf, (COUNTERS["step_1"], COUNTERS["step_2"]), encoding.acceleration)
        mode = _leaf("calibrationMode", encoding.calibration_mode or None)
        turns = _leaf("interleavingDimension", encoding.interleaving or None)
        bands = _multiband(encoding.multiband) if encoding.multiband else ""
        parts.append(_group("parallelImaging", _group("accelerationFactor", *factors), mode, turns, bands))
    return _group("encoding", *parts, _leaf("echoTrainLength", encoding.echo_train_length))


def _multiband(bands: Multiband) -> str:
    return _group(
        "multiband",
        _group("spacing", *(_leaf("dZ", gap) for gap in bands.spacing_mm)),
        _leaf("deltaKz", bands.delta_kz_per_mm),
        _leaf("multiband_factor", bands.factor),
        _leaf("calibration", bands.calibration),
        _leaf("calibration_encoding", bands.calibration_encoding),
    )


def _sequence(header: Header) -> str:
    *timing, spacing = ("".join(_leaf(name, value) for value in header.sequence.get(name, ())) for name in SEQUENCE)
    kind, scheme = (_leaf(name, header.details.get(name)) for name in DETAILS["sequenceParameters"])
    table = "".join(
        _group(
            "diffusion",
            _group("gradientDirection", *map(_leaf, ("rl", "ap", "fh"), entry.direction)),
            _leaf("bvalue", entry.b_value),
        )
        for entry in header.diffusion
    )
    return "".join(
        [*timing, kind, spacing, _leaf("diffusionDimension", header.diffusion_counter or None), table, scheme]
    )


def _waveform(kind: str) -> str:
    return _group("waveformInformation", _leaf("waveformName", kind), _leaf("waveformType", kind), "<userParameters/>")


def _space(name: str, space: Space) -> str:
    matrix = _group("matrixSize", *map(_leaf, "xyz", map(int, space.matrix)))
    return _group(name, matrix, _group("fieldOfView_mm", *map(_leaf, "xyz", space.fov_mm)))


def _parameters(parameters: Parameters) -> str:
    return "".join(
        _group(element, _leaf("name", name), _leaf("value", kind(value)))
        for element, kind in PARAMETER_KINDS.items()
        for name, value in parameters.items()
        if kind is (str if isinstance(value, str) else int if isinstance(value, Integral) else float)
    )


def _leaves(values: Parameters, names: Iterable[str]) -> str:
    return "".join(_detail(name, values[name]) for name in names if name in values)


def _detail(name: str, value: object) -> str:
    if name == "noiseDependency":
        return _group("measurementDependency", _leaf("dependencyType", "Noise"), _leaf("measurementID", value))
    return _leaf(name, value)


def _leaf(name: str, value: object) -> str:
    return "" if value is None else f"<{name}>{escape(FORBIDDEN.sub(' ', str(value)), quote=False)}</{name}>"


def _group(name: str, *parts: str) -> str:
    return f"<{name}>{inside}</{name}>" if (inside := "".join(parts)) else ""
