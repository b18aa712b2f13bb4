import math
import re
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from headers import FULL, document, encoding, limit, parameter
from hypothesis import given, settings
from hypothesis import strategies as st

from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import CounterRange, Diffusion, Encoding, Header, Multiband, Space
from pecos_stream.mrd.header.reader import MissingGeometry, parse_header
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.readout import ReadoutHead

EXPECTED = parse_header(FULL.encode())
seeded = settings(derandomize=True, deadline=None, max_examples=250, database=None)


def read(*parts):
    return parse_header(document(*parts).encode())


def test_a_tidy_header_is_read_whole_and_nothing_is_assumed():
    assert EXPECTED.encodings == (
        Encoding(
            Space((256, 96, 1), (400, 150, 5)),
            Space((128, 96, 1), (200, 150, 5)),
            "cartesian",
            {"step_1": CounterRange(0, 71, 24), "slice": CounterRange(0, 2, 0)},
            "ConventionalEPI",
            {"rampUpTime": 160, "dwellTime": 3.1},
            (3, 1),
            "embedded",
        ),
    )
    assert (EXPECTED.frequency_hz, EXPECTED.field_strength_t) == (2128874, 0.05)
    assert (EXPECTED.receiver_channels, EXPECTED.noise_bandwidth) == (4, 0.79)
    assert EXPECTED.parameters == {"BitsStored": 12, "site": "007"}
    assert EXPECTED.sequence == {"TR": (400,), "TE": (4.92, 7.38), "flipAngle_deg": (60,)}
    assert EXPECTED.details["patientName"] == "Müller^Zoë"
    assert EXPECTED.assumptions == ()
    assert "Müller" not in repr(EXPECTED)


def tags(change):
    return re.sub(r"(</?)(\w+)", lambda match: match[1] + change(match[2]), FULL).encode()


SAME = {
    "utf-8 with a mark": FULL.encode("utf-8-sig"),
    "utf-16": FULL.encode("utf-16"),
    "utf-16 without a mark": FULL.encode("utf-16-be"),
    "utf-16 and a NUL": FULL.encode("utf-16") + b"\0",
    "utf-32": FULL.encode("utf-32"),
    "declared latin-1": FULL.replace('"1.0"', '"1.0" encoding="ISO-8859-1"').encode("latin-1"),
    "stale declaration": FULL.replace('"1.0"', '"1.0" encoding="utf-16"').encode(),
    "padding": b"\r\n  " + FULL.encode() + b"\0\xff\xfejunk",
    "indented": FULL.replace("><", ">\r\n\t<").replace(">400<", "> 400\n<").encode(),
    "upper case": tags(str.upper),
    "lower case": tags(str.lower),
    "undeclared prefix": tags(lambda name: f"mrd:{name}"),
    "no namespace": FULL.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', "").encode(),
    "decimal comma": FULL.replace("4.92", "4,92").replace(">0.05<", ">0,05<").encode(),
    "matrix as floats": FULL.replace("<x>128<", "<x>128.0<").encode(),
    "unknown elements": FULL.replace("<reconSpace>", "<extra><x>9</x></extra><!-- c --><reconSpace><a/>").encode(),
    "wrapped": re.sub("(<(encoding|userParameters)>.*</\\2>)", r"<\2s>\1</\2s>", FULL).encode(),
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_header(name):
    assert parse_header(SAME[name]) == EXPECTED


@pytest.mark.parametrize(
    ("xml", "name", "word"),
    [
        (FULL.encode("cp1252"), "Müller^Zoë", "Windows-1252"),
        (FULL.encode().replace("ë".encode(), b"\xeb"), "Müller^Zoë", "Windows-1252"),
        (FULL.replace("^", " & ").encode(), "Müller & Zoë", "'&'"),
    ],
)
def test_text_that_is_not_quite_xml_is_mended_and_reported(xml, name, word):
    header = parse_header(xml)
    assert header.details["patientName"] == name
    assert word in header.assumptions[0]


@pytest.mark.parametrize(
    ("given_", "encoded", "recon", "word"),
    [
        ({"recon": None, "fov": None}, ((256, 96, 1), (400, 150, 5)), ((256, 96, 1), (400, 150, 5)), "reconSpace"),
        ({"recon": None}, None, None, "matrix of reconSpace"),
        ({"encoded": (0, 0, 0)}, None, None, "matrix of encodedSpace"),
        ({"fov": (0, 0, 0)}, None, None, "FOV of reconSpace"),
        ({"encoded_fov": None}, None, None, "FOV of encodedSpace"),
        ({"encoded_fov": (0.4, 0.15, 0.005), "fov": (0.2, 0.15, 0.005)}, None, None, "metres"),
        ({"encoded_fov": (0.4, 0.15, 5), "fov": (0.2, 0.15, 5)}, None, None, "metres"),
        ({"fov": (0.2, 0.15, 0.005)}, None, None, "metres"),
        ({"encoded": (256, 96, None), "recon": (128, 96, 0)}, None, None, "along z"),
        ({"fov": ("NaN", -150, 1e30)}, None, None, "not plausible"),
        ({"recon": (1e30, "many", -1)}, None, None, "not plausible"),
        # Fewer encoded than reconstructed points are interpolation, in one FOV.
        ({"encoded": (96, 72, 1), "encoded_fov": None}, ((96, 72, 1), (200, 150, 5)), None, "FOV of encodedSpace"),
        # Oversampled twelve times, a FOV in metres is no longer below 1.
        ({"encoded_fov": (2.4, 1.8, 5), "fov": (0.2, 0.15, 5)}, ((256, 96, 1), (2400, 1800, 5)), None, "metres"),
        (
            {"encoded": (256, 96, 4), "encoded_fov": (400, 150, 20), "recon": (128, 96, 4), "fov": (200, 150, 20)}
            | {"limits": limit("slice", 0, 3, 0) + limit("kspace_encoding_step_2", 0, 0, 0)},
            None,
            None,
            "2D slices",
        ),
    ],
)
def test_missing_geometry_comes_from_the_rest(given_, encoded, recon, word):
    header = read(encoding(**given_))
    (found,), (tidy,) = header.encodings, EXPECTED.encodings
    for actual, wanted, default in ((found.encoded, encoded, tidy.encoded), (found.recon, recon, tidy.recon)):
        matrix, fov = wanted or (default.matrix, default.fov_mm)
        assert actual.matrix == matrix
        assert actual.fov_mm == pytest.approx(fov)
    assert found.fov_known
    assert any(word in text for text in header.assumptions)


def test_without_any_fov_pixels_are_square_and_oversampling_is_kept():
    header = read(encoding(encoded_fov=(0, 0, 0), fov=None))
    (found,) = header.encodings
    assert (found.encoded.fov_mm, found.recon.fov_mm, found.fov_known) == ((256, 96, 1), (128, 96, 1), False)
    assert not parse_header(write_header(header)).encodings[0].fov_known


def test_a_thin_slice_or_a_missing_thickness_does_not_spoil_the_fov():
    assert read(encoding(encoded_fov=(16, 6, 0.3), fov=(8, 6, 0.3))).encodings[0].recon.fov_mm == (8, 6, 0.3)
    assert read(encoding(encoded_fov=(400, 150, 0), fov=(200, 150, 0))).encodings[0].fov_known


def test_limits_are_completed_or_dropped():
    header = read(
        encoding(
            limits="<kspace_encoding_step_1><maximum>95</maximum></kspace_encoding_step_1>" + limit("set", 3, 1, 0)
        )
    )
    assert header.encodings[0].limits == {"step_1": CounterRange(0, 95, 0)}
    assert len(header.assumptions) == 1


@pytest.mark.parametrize(("text", "hz"), [("1.956", 1.956e6), ("1", None), ("2e12", None), ("-3", None), ("inf", None)])
def test_an_absurd_frequency_or_field_is_reported(text, hz):
    header = parse_header(FULL.replace("2128874", text).replace(">0.05<", ">3000<").encode())
    assert (header.frequency_hz, header.field_strength_t) == (hz, None)
    assert len(header.assumptions) == 2


def test_parameters_are_kept_whatever_kind_they_claim():
    nested = parameter("Long", "gpu", "true") + parameter("Long", "n", "2.5") + parameter("Double", "Δt", "1e-3")
    header = read(encoding(), f"<userParameters><userParameters>{nested}</userParameters></userParameters>")
    assert header.parameters == {"gpu": "true", "n": 2.5, "Δt": 0.001}


def test_a_noise_dependency_is_not_mistaken_for_the_measurement():
    other = (
        "<measurementDependency><dependencyType>{}</dependencyType>"
        "<measurementID>{}</measurementID></measurementDependency>"
    )
    header = read(
        f"<measurementInformation>{other.format('Noise', 29)}{other.format('SenMap', 3)}</measurementInformation>",
        encoding(),
    )
    assert header.details == {"noiseDependency": "29"}


def test_several_encodings_keep_their_places():
    header = read(encoding(), "<encoding/>", encoding(recon=(32, 24, 1)))
    assert [e.recon.matrix[0] for e in header.encodings] == [128, 128, 32]
    assert "Encoding space 1" in header.assumptions[0]


@pytest.mark.parametrize("xml", [b"", document().encode(), document(encoding(None, None, None, None)).encode()])
def test_a_header_without_geometry_asks_for_it_and_takes_it(xml):
    with pytest.raises(MissingGeometry, match="its matrix and its FOV"):
        parse_header(xml)
    assert parse_header(xml, EXPECTED.encodings[0]).encodings == EXPECTED.encodings


@pytest.mark.parametrize(
    ("xml", "word"),
    [
        (b"Dummy XML header", "not well-formed"),
        (b"<html><body/></html>", "not an MRD header"),
        (b'<!DOCTYPE h [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><ismrmrdHeader>&b;</ismrmrdHeader>', "entities"),
        (b"<ismrmrdHeader>" + b"<a>" * 300_000, "elements"),
    ],
    ids=["text", "html", "entities", "deep"],
)
def test_what_is_no_header_is_refused(xml, word):
    with pytest.raises(PecosError, match=word):
        parse_header(xml)


def test_deep_nesting_overflows_no_stack():
    assert read("<a>" * 20_000, encoding(), "</a>" * 20_000).encodings[0].recon.matrix == (128, 96, 1)


def test_every_truncation_is_refused_without_quoting_the_patient():
    xml = FULL.encode()
    for end in range(len(xml)):
        with pytest.raises(PecosError) as caught:
            parse_header(xml[:end])
        assert "ller" not in str(caught.value)


def assert_usable_or_refused(xml):
    try:
        header = parse_header(xml)
    except PecosError:
        return
    for found in header.encodings:
        for space in (found.encoded, found.recon):
            assert all(type(n) is int and n >= 1 for n in space.matrix)
            assert all(0 < fov < math.inf for fov in space.fov_mm)
        assert all(0 <= span.minimum <= span.maximum for span in found.limits.values())
    assert all(text.isprintable() for text in header.assumptions)


@seeded
@given(st.lists(st.tuples(st.integers(0, len(FULL)), st.integers(0, 9), st.binary(max_size=4)), min_size=1, max_size=3))
def test_any_mutation_of_the_bytes_is_usable_or_refused(edits):
    xml = FULL.encode()
    for at, cut, put in edits:
        xml = xml[:at] + put + xml[at + cut :]
    assert_usable_or_refused(xml)


ODD = st.sampled_from(
    ["", "0", "1", "-1", "0.4", "nan", "inf", "1e30", "1e-30", "4e9", "2e-5", "9e6", "a\nb", "9" * 500]
)


@seeded
@given(st.dictionaries(st.integers(0, 48), ODD | st.floats().map(str), min_size=1, max_size=25))
def test_any_values_are_usable_or_refused(values):
    places = iter(range(1000))
    xml = re.sub(r">([^<\n]+)</", lambda match: f">{values.get(next(places), match[1])}</", FULL)
    assert_usable_or_refused(xml.encode())


def test_the_written_header_follows_the_schema_and_reads_back():
    header = replace(EXPECTED, parameters={"a<b": "x & ü", "n": np.int64(3), "f": np.float32(0.5)})
    xml = write_header(header)
    assert parse_header(xml) == header
    strict = ismrmrd.xsd.CreateFromDocument(xml)
    assert strict.subjectInformation.patientName == "Müller^Zoë"
    assert strict.encoding[0].encodingLimits.kspace_encoding_step_1.center == 24
    assert strict.userParameters.userParameterLong[0].value == 3


def test_the_barest_header_follows_the_schema_too():
    space = Space((8, 6, 1), (80.0, 60.0, 1.0))
    header = Header((Encoding(space, space),))
    assert parse_header(write_header(header)) == header
    assert ismrmrd.xsd.CreateFromDocument(write_header(header)).encoding[0].reconSpace.matrixSize.y == 6


DIFFUSION = document(
    "<measurementInformation><measurementID>1_2_30</measurementID><patientPosition>HFS</patientPosition>"
    "<sequenceName>ep2d</sequenceName><measurementDependency><dependencyType>Noise</dependencyType>"
    "<measurementID>1_2_29</measurementID></measurementDependency></measurementInformation>",
    encoding(
        limits=limit("user_2", 0, 1, 0),
        more="<parallelImaging><interleavingDimension>repetition</interleavingDimension><multiband>"
        "<spacing><dZ>40</dZ></spacing><deltaKz>0.0125</deltaKz><multiband_factor>2</multiband_factor>"
        "<calibration>separable2D</calibration><calibration_encoding>1</calibration_encoding></multiband>"
        "</parallelImaging><echoTrainLength>96</echoTrainLength>",
    ),
    "<sequenceParameters><sequence_type>EPI</sequence_type><diffusionDimension>user_2</diffusionDimension>",
    *(
        f"<diffusion><gradientDirection><rl>0</rl><ap>{ap}</ap><fh>0</fh></gradientDirection><bvalue>{b}</bvalue>"
        "</diffusion>"
        for ap, b in ((0, 0), (-1, 800))
    ),
    "</sequenceParameters><waveformInformation><waveformType>ecg</waveformType></waveformInformation>",
)


def test_diffusion_and_multiband_are_read():
    header = parse_header(DIFFUSION.encode())
    found = [header.diffusion_of(ReadoutHead(user_counters=(5, 5, index, 0, 0, 0, 0, 0))) for index in range(3)]
    assert found == [Diffusion(0, (0, 0, 0)), Diffusion(800, (0, -1, 0)), None]
    (space,) = header.encodings
    assert space.multiband == Multiband(2, (40,), 0.0125, "separable2D", 1)
    assert (space.interleaving, space.echo_train_length, space.limits["user_2"].maximum) == ("repetition", 96, 1)
    assert header.waveforms == ("ecg",)


@pytest.mark.parametrize("position", ["<patientPosition>HFS</patientPosition>", ""])
def test_diffusion_multiband_and_dependencies_are_written(position):
    header = parse_header(DIFFUSION.replace("<patientPosition>HFS</patientPosition>", position).encode())
    assert (header.details["measurementID"], header.details["noiseDependency"]) == ("1_2_30", "1_2_29")
    assert parse_header(write_header(header)) == header
    strict = ismrmrd.xsd.CreateFromDocument(write_header(header))
    assert strict.sequenceParameters.diffusion[1].bvalue == 800
    assert strict.encoding[0].parallelImaging.multiband.spacing[0].dZ == [40]


@pytest.mark.parametrize(
    ("partitions", "planes"),
    [(limit("kspace_encoding_step_2", 0, 0, 0), 1), ("", 1), (limit("kspace_encoding_step_2", 0, 1, 1), 2)],
)
def test_an_encoded_z_of_2_is_a_slice_unless_step_2_has_two_values(partitions, planes):
    assert read(encoding((256, 96, 2), limits=partitions)).encodings[0].encoded.matrix[2] == planes


def test_a_converters_notes_become_assumptions():
    header = read(encoding(), f"<userParameters>{parameter('String', 'PecosNote1', 'A  guess.')}</userParameters>")
    assert (header.assumptions, header.parameters) == (("A guess.",), {})
