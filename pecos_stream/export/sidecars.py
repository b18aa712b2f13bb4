"""What NIfTI cannot hold, in the files that BIDS and FSL put beside it. None of it names the patient."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..mrd.geometry import PLANE, is_siemens
from ..mrd.image import Image, ImageType
from ..mrd.timing import DAY_MS, tick_ms
from .series import Job, Series, kind_terms

_DETAILS = {
    "Manufacturer": "systemVendor",
    "ManufacturersModelName": "systemModel",
    "PatientPosition": "patientPosition",
    "ProtocolName": "protocolName",
    "SequenceName": "sequenceName",
}
_MS = {  # BIDS' keys, which are in seconds, and the attributes behind them
    "EchoTime": "EchoTime",
    "InversionTime": "InversionTime",
    "RepetitionTimeExcitation": "RepetitionTime",
    "TriggerDelayTime": "TriggerTime",
}
_COUNTERS = "repetition", "set", "phase", "contrast"
_JITTER = 0.05  # of the step: more than this, and the volumes are not evenly spaced in time


def time_step_s(firsts: Series, job: Job) -> float | None:
    """The time from one volume to the next, given the same slice of each. None where there is no one such time."""
    varying = [name for name in _COUNTERS if len({getattr(image.head, name) for image in firsts}) > 1]
    if len(firsts) < 2 or varying == ["contrast"]:
        return None
    tick, tr_ms = tick_ms(job.header), job.number(firsts[0], "RepetitionTime") or 0.0
    # A cine's frames follow the heartbeat, whenever their lines were taken.
    steps = np.diff([job.number(image, "TriggerTime") or 0.0 for image in firsts])
    if varying != ["phase"] or not steps.any():
        steps = np.diff(_elapsed_ms(firsts, tick))
    if (mean := float(steps.mean())) > 0 and abs(steps - mean).max() <= max(_JITTER * mean, tick):
        # The header's time is exact where it fits, even if the stamps should be in ms.
        if any(abs(mean * unit / tick - tr_ms) <= unit for unit in (tick, 1.0) if tick and tr_ms):
            return tr_ms / 1000
        if not is_siemens(job.header):
            job.note(f"The time step, {mean / 1000:.4g} s, takes a time stamp's tick as {tick:g} ms.")
        return mean / 1000
    single_shot = bool(job.header.encodings) and job.header.encodings[0].trajectory == "epi"
    if not steps.any() and single_shot and tr_ms and "phase" not in varying:
        job.note("The readouts have no time stamps, so TR was taken as the time step, as it is for single shots.")
        return tr_ms / 1000
    if "set" not in varying:
        job.note("The volumes have no time stamps or uneven ones, so the NIfTI file states no time step.")
    return None


def _elapsed_ms(images: Series, tick: float) -> NDArray[np.float64]:
    """Each image's time after the first's, even across midnight."""
    stamps = np.array([image.head.time_stamp for image in images], float) * tick
    return np.asarray((stamps - stamps[0] + DAY_MS / 2) % DAY_MS - DAY_MS / 2)


def sidecar(volumes: list[Series], step_s: float | None, job: Job) -> str:
    """JSON with BIDS' keys and units. A value that differs between the volumes is a list."""
    firsts, first, header = [slices[0] for slices in volumes], volumes[0][0], job.header
    volumetric, tick = first.data.shape[1] > 1 or PLANE in first.attributes, tick_ms(header)
    label = first.attributes.get("SeriesDescriptionAdditional")
    fields: dict[str, Any] = {
        "ConversionSoftware": "pecos-stream",
        "Modality": "MR",
        **{key: header.details.get(name) for key, name in _DETAILS.items()},
        "MagneticFieldStrength": header.field_strength_t,
        "ImagingFrequency": header.frequency_hz and header.frequency_hz / 1e6,
        "SeriesDescription": label,
        "SeriesNumber": first.head.series_index + 1,
        "ImageType": ["ORIGINAL", "PRIMARY", *kind_terms(first)],
        "Units": "rad" if first.head.image_type == ImageType.PHASE else None,
        "MRAcquisitionType": "3D" if volumetric else "2D",
        "SliceThickness": first.head.fov_mm[2] / first.data.shape[1] if 0 < first.head.fov_mm[2] < 1e9 else None,
        "PhaseEncodingAxis": "j",  # the header does not tell the polarity
        "EchoNumber": _each([image.head.contrast + 1 for image in firsts]),
        "FlipAngle": _each([job.number(image, "FlipAngle") for image in firsts]),
        **{key: _each([_seconds(image, name, job) for image in firsts]) for key, name in _MS.items()},
    }
    timed = len({(image.head.repetition, image.head.phase) for image in firsts}) > 1
    fields["RepetitionTime"] = round(step_s, 6) if step_s else None if timed else fields["RepetitionTimeExcitation"]
    elapsed_ms = _elapsed_ms(firsts, tick)
    if timed and not step_s and (np.diff(elapsed_ms) > 0).all():
        fields["VolumeTiming"] = (elapsed_ms / 1000).round(6).tolist()
    slices_ms = _elapsed_ms(volumes[0], tick)
    if step_s and not volumetric and 0 < np.ptp(slices_ms) < step_s * 1000:
        fields["SliceTiming"] = ((slices_ms - slices_ms.min()) / 1000).round(6).tolist()
    if len(firsts) > 1:
        fields["VolumeCounters"] = {name: _each([getattr(i.head, name) for i in firsts]) for name in _COUNTERS}
    return json.dumps({key: value for key, value in fields.items() if value is not None}, indent=2) + "\n"


def _seconds(image: Image, name: str, job: Job) -> float | None:
    return None if (ms := job.number(image, name)) is None else round(ms / 1000, 12)


def _each(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else None if None in values else values


def gradient_table(firsts: Series, affine: NDArray[np.float64], job: Job) -> list[tuple[str, str]]:
    """FSL's two files, if each volume has a b-value. `affine` leads from voxels to LPS."""
    b_values = [job.numbers(image, "DiffusionBValue")[:1] for image in firsts]
    if not all(b_values):
        return []
    given = (job.numbers(image, "DiffusionGradientOrientation") for image in firsts)
    lps = np.array([v if len(v) == 3 and b else [0.0] * 3 for v, (b,) in zip(given, b_values, strict=True)])
    vectors = lps @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    if np.linalg.det(affine) > 0:  # FSL's axes are the voxels', made left-handed by reversing the first
        vectors[:, 0] *= -1

    def rows(table: Any) -> str:
        return "".join(" ".join(f"{value:.7g}" for value in row) + "\n" for row in np.round(table, 7).T + 0.0)

    return [(".bval", rows(b_values)), (".bvec", rows(vectors))]
