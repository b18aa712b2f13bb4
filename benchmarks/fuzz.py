"""Fuzz the parsers that read what a peer sends. Each may return, or raise `PecosError`; anything else is a finding.

    pip install atheris
    python benchmarks/fuzz.py [codec v2_items v2_schema header chain parameters] [--seconds 60]

An input that fails is saved in the current folder. Run it again with `--again FILE`.
"""

import argparse
import copy
import json
import math
import re
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import atheris
import numpy as np

with atheris.instrument_imports(include=["pecos_stream", "pecos_gadgets", "tomllib"]):
    from pecos_stream import sim
    from pecos_stream.chain import Catalog
    from pecos_stream.errors import PecosError
    from pecos_stream.limits import Limits
    from pecos_stream.mrd import v2, wire
    from pecos_stream.mrd.header.reader import parse_header
    from pecos_stream.mrd.image import Image, ImageHead
    from pecos_stream.mrd.readout import Readout, ReadoutHead
    from pecos_stream.mrd.v2.writing import sized
    from pecos_stream.serve.session.answers import check_header
    from pecos_stream.serve.session.request import Request, json_parameters

CATALOG = Catalog()
READOUT = Readout(ReadoutHead(), np.ones((2, 3), "c8"), np.ones((3, 2), "f4"))
IMAGE = Image(ImageHead(), np.full((1, 1, 2, 2), 300, "u2"), {"A": ["1", "2"]})
XML = sim.simulate(sim.shepp_logan(), sim.cartesian(16, 2), matrix=16).scan.xml
V2 = [v2.dialect(release, XML) for release in v2.RELEASES]
SCHEMA = (files(v2) / "schemas/2.2.0.json").read_bytes()
ODD = [None, 0, -1, 3, 1e999, "", "string", "bool", "int64", "float64", "date", "time", "Mrd.Header", [], {}, [None]]
WORDS = ["nan", "inf", "-1", "1e400", "1e-320", "99999999999999999999", "none", "[[gadget]]", "<![CDATA[", "&#0;"]


def codec(data: bytes) -> None:
    """The same bytes, whole and split in two, give as many messages and the same error."""

    def outcome(chunks: list[bytes]) -> tuple[int, str]:
        decoder, count = wire.Decoder(Limits()), 0
        try:
            for chunk in chunks:
                for _ in decoder.feed(chunk):
                    count += 1
        except PecosError as error:
            return count, str(error)
        return count, ""

    cut = sum(data) % (len(data) + 1)
    assert outcome([data]) == outcome([data[:cut], data[cut:]])


def v2_items(data: bytes) -> None:
    """What follows a real schema. Whole and split in two, it gives as many messages and ends alike."""
    start = V2[sum(data[:1]) % len(V2)].codec.start
    cut = sum(data) % (len(data) + 1)
    assert _v2_outcome([start + data[1:]]) == _v2_outcome([start + data[1 : cut + 1], data[cut + 1 :]])


def v2_schema(data: bytes) -> None:
    """A schema with a few values replaced, which mutating its bytes would seldom give, or else any bytes as one."""
    if data[:1] != b"{":
        schema = json.loads(SCHEMA)
        places = list(_places(schema))
        for at in range(0, min(len(data), 20) - 3, 4):
            (holder, key), other = (places[n % len(places)] for n in struct.unpack_from("<HH", data, at))
            holder[key] = ODD[data[at + 2] % len(ODD)] if data[at + 3] & 128 else copy.deepcopy(other[0][other[1]])
        data = json.dumps(schema).encode()
    _v2_outcome([V2[0].codec.start[:9] + sized(data) + v2_body(V2[2])])


def _places(node: object) -> Iterator[tuple[Any, Any]]:
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        if key not in ("symbol", "value"):
            yield node, key
            yield from _places(node[key])


def _v2_outcome(chunks: list[bytes]) -> tuple[int, bool]:
    """Whatever is accepted can also be answered, and handed on as v1."""
    rest, count = filter(None, chunks), 0
    decoder = v2.Decoder(lambda: next(rest, b""), Limits())
    try:
        for message in decoder:
            count += 1
            if isinstance(message, Readout):
                wire.encode_readout(message)
            elif isinstance(message, wire.Control) and message.id == wire.Id.HEADER:
                header(message.body)
    except PecosError:
        return count, False
    finally:
        if decoder.dialect:
            assert decoder.dialect.opening()
            assert decoder.dialect.opening("ERR")
            with suppress(PecosError):
                decoder.dialect.image(IMAGE)
    return count, True


@cache
def v2_body(dialect: v2.Dialect) -> bytes:
    header_bytes = dialect.opening()[len(dialect.codec.start) :]
    return header_bytes + dialect.readout(READOUT) + dialect.image(IMAGE) + v2.END


def header(data: bytes) -> None:
    """A header that is accepted has a usable geometry."""
    with suppress(PecosError):
        check_header(parsed := parse_header(data), Limits())
        assert parsed.encodings
        for space in (space for encoding in parsed.encodings for space in (encoding.encoded, encoding.recon)):
            assert all(0 < value < math.inf for value in (*space.matrix, *space.fov_mm)), space


def chain(data: bytes) -> None:
    """A chain as TOML or XML, or an external node's configuration."""
    with suppress(PecosError):
        (request := Request()).take_config(data.decode(errors="replace"))
        request.chain(CATALOG, "default", lambda note: None)


def parameters(data: bytes) -> None:
    """The JSON parameter message."""
    with suppress(PecosError):
        (request := Request()).take_parameters(json_parameters(data.decode(errors="replace")) or {})
        request.chain(CATALOG, "default", lambda note: None)


TARGETS = {target.__name__: target for target in (codec, v2_items, v2_schema, header, chain, parameters)}


def seeds(target: str) -> list[bytes]:
    if target == "codec":
        return [
            wire.encode_config_name("art") + wire.encode_header("<a/>".encode("utf-16")) + wire.CLOSE,
            wire.encode_config_text("a") + wire.encode_text("b") + wire.encode_error("c"),
            wire.encode_query("a", 1) + wire.encode_response("b", 1),
            wire.encode_readout(READOUT),
            wire.encode_image(IMAGE),
            b"\x02\x04" + bytes(40) + b"\x06\x04\x05\0\1\0\1\0\1" + bytes(11),  # a waveform and an array
        ]
    if target == "v2_items":
        return [bytes([index]) + v2_body(dialect) for index, dialect in enumerate(V2)]
    if target == "v2_schema":
        rng = np.random.default_rng(0)
        return [SCHEMA, *(rng.bytes(4) for _ in range(50))]
    if target == "header":
        scans = sim.cartesian(16, 2, lines="skipped:2", calibration=4), sim.epi(5e-3, 2), sim.radial(16, 2)
        texts = [sim.simulate(sim.shepp_logan(), scan, matrix=16).scan.xml for scan in scans]
        return [*texts, texts[0].decode().encode("utf-16")]
    if target == "chain":
        gadget = '<gadget><classname>art</classname><property name="sweeps" value="a@art"/></gadget>'
        return [
            *(CATALOG.named(name).text.encode() for name in CATALOG.names()),
            b'extends = "art"\nwithout = ["select"]\n[[gadget]]\nname = "buffer"\ncounters = ["slice"]',
            b'extends = "fft"\n[[gadget]]\nname = "field_map"\nbefore = "fft"',
            f"<configuration><version>2</version><stream>{gadget}</stream></configuration>".encode(),
            b'<?xml version="1.0"?><configuration><property name="art.weight" value="1"/></configuration>',
        ]
    steps = CATALOG.named("default").steps
    keys = [f"{step.name}.{key}" for step in steps for key in type(step.settings).model_fields]
    return [f'{{"parameters": {{"config": "default", "{key}": {v}}}}}'.encode() for key in keys for v in ('"1"', "[2]")]


def fuzz(target: str, seconds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed)
        (words := Path(folder, "words")).write_text("".join(f'"{word}"\n' for word in WORDS))
        options = [
            f"-max_total_time={seconds}",
            "-seed=1",
            "-timeout=20",
            f"-dict={words}",
            f"-artifact_prefix={target}-",
        ]
        line = [sys.executable, __file__, "--child", target, str(corpus), *options]
        done = subprocess.run(line, capture_output=True, text=True, errors="replace")
    runs, edges = (re.findall(r"#(\d+)\s.*?cov: (\d+)", done.stderr) or [(0, 0)])[-1]
    print(f"| {target} | {int(runs):,} | {edges} | {'FAILED' if done.returncode else 'none'} |", flush=True)
    if done.returncode:
        sys.exit(done.stdout[-3000:] + done.stderr[-1000:])


def main() -> None:
    if sys.argv[1:2] == ["--child"]:  # libFuzzer ends its process, so each target gets its own
        atheris.Setup([sys.argv[0], *sys.argv[3:]], TARGETS[sys.argv[2]])
        atheris.Fuzz()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--again", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if arguments.again:
        TARGETS[arguments.again.name.partition("-")[0]](arguments.again.read_bytes())
        return
    print("| Parser | Inputs | Edges covered | Findings |\n|---|---|---|---|")
    for target in arguments.targets:
        fuzz(target, arguments.seconds)


if __name__ == "__main__":
    main()
