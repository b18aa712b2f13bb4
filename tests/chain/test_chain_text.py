"""The characters of a chain: how they are read, and how they are shown."""

import tomllib

import pytest

from pecos_stream.chain.catalog.recipe import read_chain_text
from pecos_stream.cli import main
from pecos_stream.limits import Limits
from pecos_stream.mrd import wire


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("ISO-8859-2", "łąka"), ("Shift_JIS", "磁場"), ("KOI8-R", "поле"), ("UTF-16BE", "磁場"), ("UTF-32LE", "поле")],
)
def test_the_declared_encoding_holds_in_a_file_and_on_the_wire(tmp_path, encoding, word):
    raw = f'<?xml version="1.0" encoding="{encoding}"?>\r\n<configuration>{word}</configuration>'.encode(encoding)
    (path := tmp_path / "chain.xml").write_bytes(raw)
    (message,) = wire.Decoder(Limits()).feed(b"\2\0" + (len(raw) + 1).to_bytes(4, "little") + raw + b"\0")
    for text in (read_chain_text(path), message.text):
        assert text.endswith(f">{word}</configuration>")


@pytest.mark.parametrize("name", [[], ["mine"]])
def test_chains_prints_no_escape_code(tmp_path, capsys, name):
    (tmp_path / "mine.toml").write_text('description = "a\\u001b[2Jb\\u009b1m ü"\nextends = "fft"', "utf-8")
    with pytest.raises(SystemExit):
        main(["chains", *name, "--chains", str(tmp_path)])
    text = capsys.readouterr().out
    assert text.replace("\n", "").isprintable()
    assert tomllib.loads(text)["description"] == "a\x1b[2Jb\x9b1m ü" if name else "a [2Jb 1m ü" in text
