"""A Siemens protocol as an MRD header."""

import re
from dataclasses import replace

from ...errors import PecosError
from ...mrd.header import CounterRange, Encoding, Header, Space
from ...mrd.readout import NOT_IMAGE, calibration_only
from .protocol import Protocol
from .records import COUNTERS, Measurement

_TRAPEZOID, _CARTESIAN, _VOLUME = 2, 1, 4  # values of alRegridMode, ucTrajectory and ucDimension
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 16: "interleaved", 32: "interleaved", 64: "interleaved"}
_NOISE_BANDWIDTH = 0.793  # of the receiver's filter, as siemens_to_ismrmrd states it


def system_header(protocol: Protocol, coils: int, encoding: Encoding) -> Header:
    """What holds whichever sequence was played: the system, the study and the patient."""
    born = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", protocol.text("Config.PatientBirthDay"))
    details = {
        "systemVendor": "SIEMENS",
        "systemModel": protocol.text("Dicom.ManufacturersModelName"),
        "institutionName": protocol.text("Dicom.InstitutionName"),
        "patientName": protocol.text("Dicom.tPatientName"),
        "patientID": protocol.text("Config.PatientID"),
        "patientBirthdate": "-".join(born.groups()) if born else "",
        "patientGender": {1: "F", 2: "M", 3: "O"}.get(round(protocol.number("Config.PatientSex")), ""),
        "patientPosition": protocol.text("Dicom.tPatientPosition"),
        "protocolName": protocol.text("Dicom.tProtocolName"),
        "sequenceName": protocol.text("MeasYaps.tSequenceFileName"),
        "frameOfReferenceUID": protocol.text("Meas.FrameOfReference"),
    }
    variant = protocol.text("Dicom.tSequenceVariant")  # Pulseq's interpreter puts the file's signature here
    return Header(
        (encoding,),
        frequency_hz=protocol.number("Dicom.lFrequency") or None,
        field_strength_t=protocol.number("Dicom.flMagneticFieldStrength") or None,
        receiver_channels=coils,
        noise_bandwidth=_NOISE_BANDWIDTH,
        parameters={"tSequenceVariant": variant} if variant else {},
        details={name: text for name, text in details.items() if text},
    )


def product_header(measurement: Measurement) -> Header:
    """The header of a Cartesian or EPI sequence whose counters say where its lines lie."""
    protocol = measurement.protocol
    records = [record for record in measurement.records if not record.head.flags & NOT_IMAGE]
    imaging = [record for record in records if not calibration_only(record.head.flags)] or records
    if not imaging:
        raise PecosError(
            f"{measurement.path.name} holds no image data, only noise or adjustments. Give the scan's file."
        )
    limits = {}
    for name in COUNTERS:
        values = [getattr(record.head, name) for record in imaging]
        centre = imaging[0].centre[name == "step_2"] if name.startswith("step") else 0
        limits[name] = CounterRange(min(values), max(values), centre)
    encoding = _encoding(protocol, measurement.path.name, limits)
    times = {"TR": ("alTR", 1), "TE": ("alTE", limits["contrast"].maximum + 1)}
    if protocol.number("MeasYaps.sPrepPulses.ucInversion") in (1, 2):
        times["TI"] = ("alTI", 1)
    sequence = {
        name: tuple(protocol.number(f"MeasYaps.{key}.{index}") / 1e3 for index in range(count))
        for name, (key, count) in times.items()
    }
    sequence["flipAngle_deg"] = (protocol.number("MeasYaps.adFlipAngleDegree.0"),)
    sequence["echo_spacing"] = (protocol.number("Meas.lEchoSpacing") / 1e3,)
    header = system_header(protocol, imaging[0].coils, encoding)
    return replace(header, sequence={name: values for name, values in sequence.items() if all(values)})


def _encoding(protocol: Protocol, name: str, limits: dict[str, CounterRange]) -> Encoding:
    def kspace(key: str, default: float = 0.0) -> float:
        return protocol.number(f"MeasYaps.sKSpace.{key}", default)

    if kspace("ucTrajectory", _CARTESIAN) != _CARTESIAN:
        raise PecosError(
            f"{name} is a radial, spiral or BLADE scan, and a .dat file does not hold its trajectory. "
            "Convert it to MRD with its k, or give its Pulseq file with --seq."
        )
    if protocol.number("MeasYaps.sSliceAcceleration.lMultiBandFactor") > 1:
        raise PecosError(f"{name} is a simultaneous multi-slice scan. Convert it with siemens_to_ismrmrd.")
    width, height, depth = (
        protocol.number(f"MeasYaps.sSliceArray.asSlice.0.{key}") for key in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    )
    base, lines = round(kspace("lBaseResolution")), round(kspace("lPhaseEncodingLines"))
    if min(width, height, depth, base, lines) <= 0:
        raise PecosError(f"The protocol of {name} gives no matrix or no FOV. Convert it with siemens_to_ismrmrd.")
    volume = kspace("ucDimension") == _VOLUME and limits["step_2"].maximum > 0
    partitions, planes = (round(kspace(key, 1)) if volume else 1 for key in ("lPartitions", "lImagesPerSlab"))
    oversampling = protocol.number("Dicom.flReadoutOSFactor", 2)
    wider = 1 + protocol.number("Meas.flPhaseOS", kspace("dPhaseOversamplingForDialog"))
    deeper = 1 + protocol.number("Meas.flSliceOS", kspace("dSliceOversamplingForDialog")) * volume
    encoded = Space(
        (round(base * oversampling), lines, partitions), (width * oversampling, height * wider, depth * deeper)
    )
    recon = Space((base, max(1, round(base * height / width)), planes), (width, height, depth))
    phase, slab = (round(protocol.number(f"MeasYaps.sPat.lAccelFact{axis}", 1)) for axis in ("PE", "3D"))
    mode = _CALIBRATION_MODES.get(round(protocol.number("MeasYaps.sPat.ucRefScanMode")), "separate")
    kind = "epi" if "EP" in protocol.text("Dicom.tScanningSequence") else "cartesian"
    encoding = Encoding(
        encoded, recon, kind, limits, acceleration=(phase, slab), calibration_mode=mode * (phase * slab > 1)
    )
    regridding = protocol.number("Meas.alRegridMode.0", 1)
    if regridding == 1:
        return encoding
    if regridding != _TRAPEZOID:
        raise PecosError(
            f"{name} is sampled on sinusoidal ramps, which are not modelled. Convert it to MRD with its k."
        )
    names = {
        "rampUpTime": "Rampup",
        "rampDownTime": "Rampdown",
        "flatTopTime": "Flattop",
        "acqDelayTime": "DelaySamples",
    }
    parameters: dict[str, int | float] = {
        key: round(protocol.number(f"Meas.alRegrid{own}Time.0")) for key, own in names.items()
    }
    parameters["numSamples"] = round(protocol.number("Meas.alRegridDestSamples.0"))
    parameters["dwellTime"] = protocol.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1e3
    return replace(encoding, trajectory="epi", description="ConventionalEPI", parameters=parameters)
