"""Our MRD v2 beside each release of the mrd project's own library."""

import datetime
import io

import ismrmrd.xsd
import mrd_python as theirs
import numpy as np
import peers
import pytest
from mrd_python import each_release, head_of

from pecos_stream.limits import Limits
from pecos_stream.mrd import Flag, Image, ImageHead, Readout, ReadoutHead, parse_header, v2

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(3, 10)).astype(np.float32).view(np.complex64)
K = RNG.normal(size=(2, 5)).astype(np.float32)


def decoded(data):
    chunks = iter([data])
    return list(decoder := v2.Decoder(lambda: next(chunks, b""), Limits())), decoder


def ours_for(mrd, xml):
    """From the schema that we ship, which must be this release's to the byte."""
    start = theirs.write(mrd, None, [])[:-2]
    (dialect,) = (d for d in (v2.dialect(name, xml) for name in v2.RELEASES) if d.codec.start == start)
    return dialect


def rich_header(mrd):
    header = theirs.header(mrd)
    header.subject_information.patient_birthdate = datetime.date(1961, 4, 12)
    header.subject_information.patient_gender = mrd.PatientGender.F
    header.subject_information.patient_weight_kg = 61.5
    header.study_information = mrd.StudyInformationType(study_time=mrd.Time.from_components(13, 5, 9))
    header.measurement_information = mrd.MeasurementInformationType(
        measurement_id="7",
        patient_position=mrd.PatientPosition.F_FS,
        protocol_name="T1 <ü> & T2",
        measurement_dependency=[mrd.MeasurementDependencyType(dependency_type="Noise", measurement_id="6")],
    )
    header.acquisition_system_information = mrd.AcquisitionSystemInformationType(system_field_strength_t=1.5)
    header.sequence_parameters = mrd.SequenceParametersType(t_e=[2.5, 5.0], flip_angle_deg=[15.0], echo_spacing=[0.5])
    header.encoding[0].trajectory = mrd.Trajectory.SPIRAL
    header.encoding[0].parallel_imaging = mrd.ParallelImagingType(
        acceleration_factor=mrd.AccelerationFactorType(kspace_encoding_step_1=2, kspace_encoding_step_2=1),
        calibration_mode=mrd.CalibrationMode.SEPARATE,  # its number differs between releases
    )
    header.user_parameters = mrd.UserParametersType(
        user_parameter_long=[mrd.UserParameterLongType(name="n", value=-(2**40))],
        user_parameter_double=[mrd.UserParameterDoubleType(name="g", value=0.1)],
    )
    return header


@each_release
def test_their_header_becomes_a_v1_header_and_theirs_again(release):
    mrd = theirs.load(release)
    header = rich_header(mrd)
    scan, _ = v2.read_scan(io.BytesIO(theirs.write(mrd, header, [])))
    parsed = parse_header(scan.xml)
    (encoding,) = parsed.encodings
    assert (encoding.trajectory, encoding.acceleration, encoding.calibration_mode) == ("spiral", (2, 1), "separate")
    assert (parsed.parameters, parsed.sequence["TE"], parsed.assumptions) == ({"n": -(2**40), "g": 0.1}, (2.5, 5), ())
    wanted = {"patientBirthdate": "1961-04-12", "studyTime": "13:05:09", "protocolName": "T1 <ü> & T2"}
    assert parsed.details.items() >= (wanted | {"patientPosition": "FFS", "noiseDependency": "6"}).items()
    strict = ismrmrd.xsd.CreateFromDocument(scan.xml)  # it fails on an element that v1 spells otherwise
    assert (strict.subjectInformation.patientWeight_kg, strict.sequenceParameters.flipAngle_deg) == (61.5, [15])
    assert theirs.read(mrd, ours_for(mrd, scan.xml).opening() + v2.END) == (header, [])


@each_release
def test_every_field_of_an_acquisition_goes_both_ways(release):
    mrd = theirs.load(release)
    head = head_of(item := mrd.Acquisition(data=DATA, trajectory=K))
    head.flags = mrd.AcquisitionFlags.IS_REVERSE | mrd.AcquisitionFlags.IS_NOISE_MEASUREMENT
    names = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment".split()  # noqa: SIM905
    head.idx = mrd.EncodingCounters(**{name: 300 + at for at, name in enumerate(names)}, user=list(range(8)))
    head.measurement_uid, head.scan_counter, head.channel_order = 2**32 - 1, 9, [0, 1, 2]
    head.discard_pre, head.discard_post, head.center_sample, head.encoding_space_ref = 1, 2, 3, 4
    vectors = np.arange(15, dtype=np.float32).reshape(5, 3)
    head.position, head.read_dir, head.phase_dir, head.slice_dir, head.patient_table_position = vectors
    head.user_int, head.user_float = [-5, *range(7)], [0.5] * 8
    theirs.set_dwell(head, 2.5)
    if hasattr(head, "acquisition_time_stamp_ns"):
        head.acquisition_time_stamp_ns, head.physiology_time_stamp_ns = 10**9, [5 * 10**6, 0, 0]
    else:
        head.acquisition_time_stamp, head.physiology_time_stamp = 400, [2, 0, 0]
    (_, readout, _), _ = decoded(theirs.write(mrd, None, [mrd.StreamItem.Acquisition(item)]))
    assert readout.head == ReadoutHead(
        Flag.REVERSE | Flag.NOISE, 2**32 - 1, 9, 400, (2, 0, 0), 1, 2, 3, 4, 2.5, *map(tuple, vectors.tolist()),
        *range(300, 309), tuple(range(8)), (-5, *range(7)), (0.5,) * 8,
    )  # fmt: skip
    np.testing.assert_array_equal(readout.data, DATA)
    np.testing.assert_array_equal(readout.trajectory, K.T)
    dialect = ours_for(mrd, peers.xml())
    _, (back,) = theirs.read(mrd, dialect.opening() + dialect.readout(readout) + v2.END)
    assert back.value == item


@each_release
@pytest.mark.parametrize(
    ("dtype", "tag"), [("u2", "Uint16"), ("i2", "Int16"), ("f4", "Float"), ("f8", "Double"), ("c8", "ComplexFloat")]
)
def test_they_read_our_images_and_we_theirs(release, dtype, tag):
    mrd = theirs.load(release)
    pixels = np.array([0, 1, 127, 128, 16383, 16384, 32767, -1, -64, -65, -32768, 5]).astype(dtype).reshape(1, 2, 2, 3)
    head = ImageHead(
        fov_mm=(3.0, 2.0, 1.0), read_dir=(0.0, 1.0, 0.0), phase_dir=(-1.0, 0.0, 0.0), slice=4, image_index=7
    )
    dialect = ours_for(mrd, peers.xml())
    image = Image(head, pixels, {"One": "ü", "Two": ["1", "2"]})
    header, (item,) = theirs.read(mrd, dialect.opening() + dialect.image(image) + v2.END)
    assert isinstance(item, getattr(mrd.StreamItem, f"Image{tag}"))
    np.testing.assert_array_equal(item.value.data, pixels)
    seen = head_of(item.value)
    assert (list(seen.col_dir), list(seen.line_dir), seen.slice) == ([0, 1, 0], [-1, 0, 0], 4)
    assert [getattr(value, "value", value) for value in item.value.meta["Two"]] == ["1", "2"]
    (_, back, _), _ = decoded(theirs.write(mrd, header, [item]))
    assert (back.head, back.attributes, back.data.dtype) == (head, image.attributes, pixels.dtype)
    np.testing.assert_array_equal(back.data, pixels)


@each_release
def test_other_items_are_passed_over_in_blocks_of_any_size(release):
    mrd = theirs.load(release)
    items = [mrd.StreamItem.WaveformUint32(mrd.Waveform(data=RNG.integers(2**32, size=(2, 99), dtype=np.uint32)))]
    if hasattr(mrd, "ImageArray"):
        items.append(mrd.StreamItem.ArrayComplexFloat(DATA))
    if hasattr(mrd, "PulseqBlock"):
        items.append(mrd.StreamItem.PulseqBlocks([mrd.PulseqBlock(id=n) for n in range(5)]))
        items.append(mrd.StreamItem.PulseqShape(mrd.PulseqShape(data=np.ones(4))))
    items += theirs.acquisitions(mrd)
    for given in (items, iter(items)):  # a list is written as one block
        messages, _ = decoded(theirs.write(mrd, theirs.header(mrd), given))
        assert [m.head.step_1 for m in messages if isinstance(m, Readout)] == list(range(peers.SIZE))


@each_release
def test_fields_that_are_not_modelled_draw_a_doubt(release):
    mrd = theirs.load(release)
    items = list(theirs.acquisitions(mrd))
    assert not decoded(theirs.write(mrd, None, items))[1].doubts
    if hasattr(mrd, "PulseqBlock"):
        items[3].value.phase = np.ones(peers.SIZE, np.float32)
        items[4].value.head.acquisition_center_frequency, items[5].value.head.acquisition_center_frequency = 10, 11
        phase, frequency = decoded(theirs.write(mrd, None, items))[1].doubts
        assert "phase offsets" in phase
        assert "centre frequency" in frequency
