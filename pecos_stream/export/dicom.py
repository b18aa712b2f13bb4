"""DICOM MR Image Storage, a file for each plane."""

import contextlib
import io
import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from ..mrd.geometry import PLANE, voxel_to_lps
from ..mrd.image import Image, ImageType, is_quantitative
from .dicom_text import choice, clock, day, decimal, line, person, uid
from .series import File, Files, Job, Series, finite_values, in_order, is_plain_magnitude, kind_terms, placed, volumes

Tags = dict[str, Any]  # by DICOM keyword
FULL_SCALE = 32767  # some viewers take 16 bits for signed
_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")


def files(job: Job) -> Files:
    """The files of one study, numbered through all its series if there are several planes."""
    every = job.real_series()
    total = sum(image.data.shape[0] * image.data.shape[1] for series in every for image in series)
    study, number = _study(job), 0
    for series in every:
        series = [image for volume in volumes(placed(in_order(series), job.note)) for image in _in_space(volume)]
        slope, intercept, top = _scale(series)
        meaning = job.way_back(series[0]) if _is_stored(series) else (slope, intercept)
        shared = study | _series(series[0], job) | _values(series[0], *meaning, top)
        planes = ((image, z) for image in series for z in range(image.data.shape[1]))
        for instance, (image, z) in enumerate(planes, 1):
            number += 1
            tags = shared | _plane(image, z) | _contrast(image, job) | {"InstanceNumber": instance}
            tag = f"_{number:0{max(4, len(str(total)))}}" if total > 1 else ""
            stored = np.rint((finite_values(image.data[0, z]) - intercept) / slope).clip(0, top)
            yield File(tag, partial(_write, tags, stored))


def _in_space(volume: Series) -> Series:
    """Each stack of parallel slices in its order in space, which converters take `InstanceNumber` to follow."""
    stacks: dict[object, list[tuple[float, Image]]] = {}
    for image in volume:
        affine = voxel_to_lps(image)
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        stacks.setdefault(tuple(normal.round(3)), []).append((float(affine[:3, 3] @ normal), image))
    return [image for stack in stacks.values() for _, image in sorted(stack, key=lambda entry: entry[0])]


def _is_stored(series: Series) -> bool:
    """Whether the pixels are integers that DICOM takes as they are."""
    return all(i.data.dtype.kind in "iu" and i.data.min() >= 0 and i.data.max() <= 65535 for i in series)


def _scale(series: Series) -> tuple[float, float, int]:
    """Slope and intercept from stored values to pixels, and the largest stored value."""
    ranges = [(float(pixels.min()), float(pixels.max())) for pixels in (finite_values(image.data) for image in series)]
    low, high = min(0.0, *(low for low, _ in ranges)), max(high for _, high in ranges)
    if _is_stored(series):
        return 1.0, 0.0, max(1, int(high))
    if series[0].head.image_type == ImageType.MAGNITUDE:
        return high / FULL_SCALE if high > 0 else 1.0, 0.0, FULL_SCALE
    # Signed values have zero on a stored value, at mid-grey.
    reach = max(high, -low, math.pi if series[0].head.image_type == ImageType.PHASE else 0.0) or 1.0
    return reach / (FULL_SCALE // 2), -reach, FULL_SCALE - 1


def _fitted(job: Job, name: str, fit: Callable[[str], str] = line) -> str:
    """A header's text as DICOM can hold it. The note leaves the text out, since it may be the patient's."""
    given = job.header.details.get(name, "").strip()
    if (value := fit(given)).rstrip("^=") != given.rstrip("^="):
        job.note(f"The header's {name} is too long for DICOM or has forbidden characters, and was changed to fit.")
    return value


def _study(job: Job) -> Tags:
    header, text, short = job.header, partial(_fitted, job), partial(line, limit=16)

    def given(name: str) -> str:
        return header.details.get(name, "")

    now = datetime.now()
    tags: Tags = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "InstanceCreationDate": now.strftime("%Y%m%d"),
        "InstanceCreationTime": now.strftime("%H%M%S"),
        "PatientName": text("patientName", person),
        "PatientID": text("patientID"),
        "PatientBirthDate": day(given("patientBirthdate")),
        "PatientSex": choice(given("patientGender"), "M", "F", "O"),
        "PatientPosition": choice(given("patientPosition"), *_POSITIONS),
        "StudyInstanceUID": uid(given("studyInstanceUID")),
        "StudyDate": day(given("studyDate")),
        "StudyTime": clock(given("studyTime")),
        "StudyID": text("studyID", short),
        "AccessionNumber": text("accessionNumber", short),
        "ReferringPhysicianName": text("referringPhysicianName", person),
        "FrameOfReferenceUID": uid(given("frameOfReferenceUID")),
        "PositionReferenceIndicator": "",
        "Laterality": "",
        "Manufacturer": text("systemVendor"),
        "SoftwareVersions": "pecos-stream",
        "ImageComments": "Research use only",
        "ScanningSequence": "RM",  # research mode: MRD does not say which kind it was
        "SequenceVariant": "NONE",
        "ScanOptions": "",
        "EchoTrainLength": "",
    }
    optional = {
        "StudyDescription": text("studyDescription"),
        "SeriesDate": day(given("seriesDate")),
        "SeriesTime": clock(given("seriesTime")),
        "ProtocolName": text("protocolName"),
        "ManufacturerModelName": text("systemModel"),
        "InstitutionName": text("institutionName"),
        "StationName": text("stationName", short),
        "MagneticFieldStrength": decimal(header.field_strength_t),
        "ImagingFrequency": decimal(header.frequency_hz and header.frequency_hz / 1e6),
    }
    with contextlib.suppress(ValueError):
        if 0 < (weight_kg := float(given("patientWeight_kg"))) < 1000:
            optional["PatientWeight"] = decimal(weight_kg)
    return tags | {keyword: value for keyword, value in optional.items() if value}


def _series(first: Image, job: Job) -> Tags:
    label = first.attributes.get("SeriesDescriptionAdditional", "")
    label = line(label if isinstance(label, str) else " ".join(label), 24)
    source = "seriesDescription" if "seriesDescription" in job.header.details else "protocolName"
    name = _fitted(job, source, partial(line, limit=63 - len(label.encode())))
    derived = is_quantitative(first) and first.head.image_type != ImageType.PHASE
    return {
        "SeriesInstanceUID": generate_uid(None),
        "SeriesNumber": first.head.series_index + 1,
        "SeriesDescription": f"{name} {label}".strip(),
        "ImageType": ["DERIVED" if derived else "ORIGINAL", "PRIMARY", "OTHER", *kind_terms(first)],
        "MRAcquisitionType": "3D" if first.data.shape[1] > 1 or PLANE in first.attributes else "2D",
    }


def _values(first: Image, slope: float, intercept: float, top: int) -> Tags:
    """What the stored values mean, and how to show them."""
    code, meaning = ("rad", "radian") if first.head.image_type == ImageType.PHASE else ("1", "no units")
    # The MR image has no rescale attributes; this mapping is the standard's way back to the pixels' own values.
    mapping = {
        "LUTLabel": "PECOS",
        "LUTExplanation": "Reconstructed pixel values",
        "MeasurementUnitsCodeSequence": [
            _dataset({"CodeValue": code, "CodingSchemeDesignator": "UCUM", "CodeMeaning": meaning})
        ],
        "RealWorldValueSlope": slope,
        "RealWorldValueIntercept": intercept,
    }
    item = _dataset(mapping)
    item.add_new("RealWorldValueFirstValueMapped", "US", 0)
    item.add_new("RealWorldValueLastValueMapped", "US", top)
    tags: Tags = {"RealWorldValueMappingSequence": [item]}
    if is_plain_magnitude(first):
        return tags | {"WindowCenter": decimal((top + 1) / 2), "WindowWidth": decimal(top + 1)}
    # Viewers and converters read these all the same, and scanners write them for phase.
    return tags | {
        "RescaleSlope": decimal(slope),
        "RescaleIntercept": decimal(intercept),
        "RescaleType": "US",  # unspecified
        "WindowCenter": decimal(intercept + slope * top / 2),
        "WindowWidth": decimal(slope * top),
        "VOILUTFunction": "LINEAR_EXACT",  # the usual one is for integers, and forbids a width under 1
    }


def _plane(image: Image, z: int) -> Tags:
    affine = voxel_to_lps(image)
    pixel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    read, phase, _ = (affine[:3, :3] / pixel_mm).T
    corner = affine[:3, 3] + z * affine[:3, 2]
    return {
        "SOPInstanceUID": generate_uid(None),
        "ImagePositionPatient": list(map(decimal, corner)),
        "ImageOrientationPatient": list(map(decimal, (*read.round(9), *phase.round(9)))),
        "PixelSpacing": [decimal(pixel_mm[1]), decimal(pixel_mm[0])],  # between rows, then between columns
        "SliceThickness": decimal(pixel_mm[2]),
        "SliceLocation": decimal(float(corner @ np.cross(read, phase))),
        "InPlanePhaseEncodingDirection": "COL",
    }


def _contrast(image: Image, job: Job) -> Tags:
    tags: Tags = {name: decimal(job.number(image, name)) for name in ("RepetitionTime", "EchoTime", "FlipAngle")}
    tags |= {"EchoNumbers": image.head.contrast + 1, "AcquisitionNumber": image.head.repetition + 1}
    if inversion_ms := job.number(image, "InversionTime"):
        tags |= {"InversionTime": decimal(inversion_ms), "ScanningSequence": ["RM", "IR"]}
    if (trigger_ms := job.number(image, "TriggerTime")) is not None:
        tags |= {"TriggerTime": decimal(trigger_ms), "ScanOptions": "CG"}  # the standard allows it only when gated
    if (time := job.number(image, "AcquisitionTime")) is not None:
        tags["AcquisitionTime"] = f"{time:011.4f}"
    if (b_value := job.number(image, "DiffusionBValue")) is not None:
        direction = job.numbers(image, "DiffusionGradientOrientation")
        directed = b_value > 0 and len(direction) == 3 and any(direction)
        tags["DiffusionBValue"] = b_value
        tags["DiffusionDirectionality"] = "DIRECTIONAL" if directed else "ISOTROPIC" if b_value else "NONE"
        tags |= {"DiffusionGradientOrientation": direction} if directed else {}
    return tags


def _dataset(tags: Tags) -> Dataset:
    dataset = Dataset()
    for keyword, value in tags.items():
        setattr(dataset, keyword, value)
    return dataset


def _write(tags: Tags, stored: NDArray[Any], path: Path) -> None:
    dataset = _dataset(tags)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(stored.astype("<u2"), "MONOCHROME2", 16, generate_instance_uid=False)
    # pydicom would wrap a failure to write in a traceback.
    dataset.save_as(content := io.BytesIO(), enforce_file_format=True)
    path.write_bytes(content.getbuffer())
