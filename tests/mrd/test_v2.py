"""The MRD v2 codec on its own: any split, any damage, hostile schemas, limits and files."""

import io
import json
import tracemalloc
from dataclasses import replace
from importlib.resources import files

import numpy as np
import peers
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd import Image, ImageHead, Readout, ReadoutHead, open_scan, parse_header, v2, write_scan
from pecos_stream.mrd.files import encode_scan
from pecos_stream.mrd.v2.reading import Source, reader
from pecos_stream.mrd.v2.schema import Array, Number
from pecos_stream.mrd.v2.writing import sized, varint, writer
from pecos_stream.mrd.wire import CutOff

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
SCHEMA = (files(v2) / "schemas/2.2.0.json").read_text()
DIALECT = v2.dialect("2.2.0", peers.xml())
START = DIALECT.codec.start
READOUT = DIALECT.readout(Readout(ReadoutHead(), np.ones((2, 3), "c8")))
IMAGE = DIALECT.image(Image(ImageHead(), np.arange(0, 60000, 5000, "u2").reshape(1, 1, 3, 4), {"A": "b"}))
BODY = DIALECT.opening()[len(START) :] + READOUT + IMAGE + v2.END


def pieces(data, size):
    chunks = (data[at : at + size] for at in range(0, len(data), size))
    return lambda: next(chunks, b"")


def decode(data, size=1 << 20, **limits):
    return list(v2.Decoder(pieces(data, size), Limits(**limits)))


@seeded
@given(st.sampled_from(["int16", "uint16", "int32", "uint32", "int64", "uint64"]), st.integers(1, 40), st.data())
def test_arrays_of_varints_equal_their_numbers_one_by_one(name, size, data):
    values = data.draw(arrays.arrays(name, st.integers(0, 50)))
    coded = writer(Array(Number(name), 1))(values)
    zigzag = [n if name[0] == "u" else 2 * abs(n) - (n < 0) for n in values.tolist()]
    assert coded == b"".join(map(varint, [len(values), *zigzag]))
    back = reader(Array(Number(name), 1))(Source(pieces(coded, size), Limits()))
    assert (back.dtype, back.tolist()) == (values.dtype, values.tolist())


counter, single = st.integers(0, 65535), st.floats(width=32, allow_nan=False)
heads = st.builds(
    ReadoutHead,
    flags=st.integers(0, 2**64 - 1),
    time_stamp=st.integers(0, 2**32 - 1),
    dwell_us=st.integers(0, 10**6).map(lambda ns: float(np.float32(ns / 1000))),
    position=st.tuples(single, single, single),
    step_1=counter,
    segment=counter,
    user_int=st.tuples(*[st.integers(-(2**31), 2**31 - 1)] * 8),
)


@seeded
@given(
    st.sampled_from(v2.RELEASES), heads, st.tuples(st.integers(1, 4), st.integers(1, 9)), st.integers(0, 4), st.data()
)
def test_a_readout_survives_any_schema_and_any_split(release, head, shape, columns, data):
    k = data.draw(arrays.arrays("f4", (shape[1], columns))) if columns else None
    readout = Readout(head, data.draw(arrays.arrays("c8", shape)), k)
    stream = b"".join(encode_scan(replace(peers.scan(), readouts=[readout]), release))
    _, back, _ = decode(stream, data.draw(st.integers(7, 300)))
    assert (back.head, back.data.shape, back.data.tobytes()) == (head, shape, readout.data.tobytes())
    assert (back.trajectory is None) if k is None else (back.trajectory.tobytes() == k.tobytes())


def test_a_stream_cut_anywhere_is_cut_off():
    assert len(decode(START + BODY, 1)) == 4
    for length in [*range(12), *range(len(START) - 1, len(START + BODY))]:
        with pytest.raises(CutOff):
            decode((START + BODY)[:length])


def test_damage_gives_messages_or_a_clear_error_and_allocates_little():
    rng, refused = np.random.default_rng(0), 0
    tracemalloc.start()
    try:
        for _ in range(300):
            body = bytearray(BODY)
            at = rng.integers(len(body))
            body[at : at + rng.integers(3)] = rng.bytes(2) if rng.random() < 0.5 else b"\xff" * rng.integers(12)
            try:
                decode(START + body)
            except PecosError:
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()
    assert 50 < refused < 300


def with_types(header, *types):
    schema = json.loads(SCHEMA)
    schema["protocol"]["sequence"][0]["type"] = header
    schema["types"] += types
    return json.dumps(schema)


def record(name, *types):
    return {"name": name, "fields": [{"name": f"f{at}", "type": kind} for at, kind in enumerate(types)]}


def fixed(items, length=60000):
    return {"vector": {"items": items, "length": length}}


def pair_of(argument):
    return {"name": "Mrd.Pair", "typeArguments": [argument]}


PAIR = record("Pair", "T", "T") | {"typeParameters": ["T"]}
DOUBLED = "bool"
for _ in range(20):
    DOUBLED = pair_of(DOUBLED)
HOSTILE = {
    "deep JSON": ("[" * 200_000, "nested too deeply"),
    "deep types": (with_types("Mrd.A0", *(record(f"A{n}", f"Mrd.A{n + 1}") for n in range(999))), "more than 64 deep"),
    "cyclic record": (with_types("Mrd.A", record("A", [None, "Mrd.A"])), "defines 'Mrd.A' by itself"),
    "cyclic aliases": (with_types("A", {"name": "A", "type": "B"}, {"name": "B", "type": "A"}), "by itself"),
    "doubling": (
        with_types("A0", *(record(f"A{n}", *[f"A{n + 1}"] * 2) for n in range(40)), record("A40", "bool")),
        "unfolds to more than",
    ),
    "doubling generics": (with_types(DOUBLED, PAIR), "unfolds to more than"),
    "items of no bytes": (with_types({"vector": {"items": "A"}}, record("A")), "no fields"),
    "length of nothing": (with_types(fixed("bool", 0)), "fixed size"),
    "vast fixed sizes": (with_types(fixed(fixed(fixed("bool")))), "fixed values"),
    "many axes": (with_types({"array": {"items": "bool", "dimensions": 10**9}}), "fixed size"),
    "undefined": (with_types("Mrd.\x1b[2J"), "does not define 'Mrd. \\[2J'"),
    "text for a counter": (
        SCHEMA.replace('"segment","type":[null,"uint32"]', '"segment","type":"string"'),
        "`segment`",
    ),
    "real samples": (SCHEMA.replace('"items":"complexfloat32"', '"items":"int8"'), "`data`"),
    "another protocol": (SCHEMA.replace('"name":"Mrd"', '"name":"Petsird"'), "protocol 'Petsird'"),
    "no JSON": ("\udcff", "not the JSON"),
    "no object": ("[1]", "not the JSON"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_schema_is_refused_by_name(name):
    schema, words = HOSTILE[name]
    with pytest.raises(PecosError, match=words):
        decode(START[:9] + sized(schema.encode(errors="surrogateescape")))


def sizes(*shape):
    """A readout that stops after claiming this shape."""
    return DIALECT.opening() + READOUT[: -2 - 48 - 2] + b"".join(map(varint, shape))


@pytest.mark.parametrize(
    ("data", "limits", "words"),
    [
        (START[:9] + varint(2**40), {}, "schema claims 1099511627776 bytes"),
        (b"yardl\2\0\0\0", {}, "version 2 of yardl"),
        (START + b"\1\0\1\1" + varint(2**30), {}, "header claims .* text_bytes"),
        (START + b"\1\0\0\0\0\0\0" + varint(2**50), {}, "separate values"),
        (sizes(2, 2**40), {}, "item claims .* message_bytes"),
        (sizes(0, 2**63), {}, "message_bytes"),
        (sizes(300, 1), {}, "300 coils, over the limit coils = 256"),
        (sizes(2, 200), {"message_bytes": 1000}, "message_bytes = 1000"),
        (DIALECT.opening() + b"\1\x63", {}, "kind 99"),
        (DIALECT.opening() + b"\1\x0a", {}, "AcquisitionBucket"),
        (DIALECT.opening() + b"\xff" * 11, {}, "more than 64 bits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_claim_is_refused_before_its_bytes_are_waited_for(data, limits, words):
    with pytest.raises(PecosError, match=words):
        decode(data + bytes(2402) * ("coils" in words), **limits)


def test_a_schema_with_new_fields_and_items_is_read_and_answered():
    schema = json.loads(SCHEMA)
    types = {kind["name"]: kind for kind in schema["types"]}
    types["AcquisitionHeader"]["fields"].insert(0, {"name": "novel", "type": fixed([None, "datetime"], 2)})
    types["StreamItem"]["type"].insert(0, {"tag": "remark", "type": "string"})
    start = START[:9] + sized(json.dumps(schema).encode())
    stream = start + b"\0" + b"\2" + b"\0\2hi" + b"\1" + b"\0\1\5" + READOUT[2:] + v2.END
    scan, dialect = v2.read_scan(io.BytesIO(stream))
    assert [readout.data.shape for readout in scan.readouts] == [(2, 3)]
    assert dialect.opening() == start + b"\0"
    assert dialect.image(Image(ImageHead(), np.ones((1, 1, 1, 1), "f4")))[:2] == b"\1\7"


def test_a_trajectory_in_the_order_of_v1_is_taken_and_another_refused():
    def sent(k):
        return decode(DIALECT.opening() + DIALECT.readout(Readout(ReadoutHead(), np.ones((1, 5), "c8"), k)) + v2.END)[1]

    k = np.arange(10, dtype="f4").reshape(5, 2)
    np.testing.assert_array_equal(sent(k.T).trajectory, k)
    with pytest.raises(PecosError, match="5 samples has a trajectory of 2 x 4"):
        sent(k[:4])


def test_a_position_of_the_patient_is_never_made_up():
    xml = peers.xml(extra="<measurementInformation><protocolName>a</protocolName></measurementInformation>")
    scan, _ = v2.read_scan(io.BytesIO(v2.dialect("2.1", xml).opening()))
    assert "patientPosition" not in parse_header(scan.xml).details


def test_a_file_is_read_again_and_as_far_as_it_is_whole(tmp_path):
    write_scan(path := tmp_path / "scan.dat", peers.scan(), schema="2.0")
    scan = open_scan(path)
    assert (scan.count, scan.notices, parse_header(scan.xml)) == (peers.SIZE, (), parse_header(peers.xml()))
    for _ in range(2):
        assert [r.data.tobytes() for r in scan.readouts] == [r.data.tobytes() for r in peers.readouts()]
    whole = path.read_bytes()
    for data, count, words in ((whole[:-20], peers.SIZE - 1, "cut off"), (whole * 2, peers.SIZE, "More follows")):
        path.write_bytes(data)
        scan = open_scan(path)
        assert (scan.count, len(list(scan.readouts))) == (count, count)
        assert words in scan.notices[0]
    for data, words in ((DIALECT.opening() + IMAGE + v2.END, "images only"), (START[:99], "no MRD header")):
        path.write_bytes(data)
        with pytest.raises(PecosError, match=words):
            open_scan(path)


def test_a_long_sequence_in_the_stream_is_passed_over():
    dialect = v2.dialect("2.2.1", peers.xml())
    blocks = bytes([1, dialect.codec.tags.index("pulseqBlocks")]) + varint(30_000) + bytes(8 * 30_000)
    readout = dialect.readout(peers.readouts()[3])
    assert decode(dialect.opening() + blocks + readout + v2.END)[2].head.step_1 == 3
