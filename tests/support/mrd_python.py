"""Releases of `mrd-python` side by side: the installed one, and each folder `mrd-*` in PECOS_TEST_MRD."""

import importlib.util
import io
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import peers
import pytest


def _packages():
    folder, installed = os.environ.get("PECOS_TEST_MRD"), importlib.util.find_spec("mrd")
    found = (
        {path.parents[1].name: path for path in sorted(Path(folder).glob("mrd-*/mrd/__init__.py"))} if folder else {}
    )
    # A mere folder named mrd is found as a namespace package, which has no origin.
    return found or ({"installed": Path(installed.origin)} if installed and installed.origin else {})


PACKAGES = _packages()
each_release = pytest.mark.parametrize("release", PACKAGES)


@cache
def load(release):
    name = "mrd_" + release.replace("-", "_").replace(".", "_")
    spec = importlib.util.spec_from_file_location(name, PACKAGES[release])
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def head_of(item):
    return getattr(item, "head", item)  # schema 2.0 has none


def write(mrd, header, items):
    with mrd.BinaryMrdWriter(stream := io.BytesIO()) as writer:
        writer.write_header(header)
        writer.write_data(items)
    return stream.getvalue()


def read(mrd, data):
    with mrd.BinaryMrdReader(io.BytesIO(data)) as reader:
        return reader.read_header(), list(reader.read_data())


def header(mrd):
    """That of `peers.xml`."""
    size = peers.SIZE
    space = mrd.EncodingSpaceType(
        matrix_size=mrd.MatrixSizeType(x=size, y=size, z=1), field_of_view_mm=mrd.FieldOfViewMm(x=160, y=160, z=5)
    )
    limits = mrd.EncodingLimitsType(kspace_encoding_step_1=mrd.LimitType(maximum=size - 1, center=size // 2))
    return mrd.Header(
        subject_information=mrd.SubjectInformationType(patient_name=peers.PATIENT),
        experimental_conditions=mrd.ExperimentalConditionsType(h1resonance_frequency_hz=63_500_000),
        encoding=[mrd.EncodingType(encoded_space=space, recon_space=space, encoding_limits=limits)],
    )


def acquisitions(mrd):
    """Those of `peers.readouts`."""
    for readout in peers.readouts():
        head = head_of(item := mrd.Acquisition(data=readout.data))
        head.flags, head.center_sample = mrd.AcquisitionFlags(readout.head.flags), readout.head.center_sample
        head.idx.kspace_encode_step_1 = readout.head.step_1
        head.read_dir, head.phase_dir, head.slice_dir = np.eye(3, dtype=np.float32)
        set_dwell(head, 10.1)
        yield mrd.StreamItem.Acquisition(item)


def set_dwell(head, dwell_us):
    if hasattr(head, "sample_time_ns"):
        head.sample_time_ns = round(1000 * dwell_us)
    else:
        head.sample_time_us = dwell_us
