"""What a raw header says about the sequence that was played. The patient's fields are never looked at."""

import re
from dataclasses import dataclass
from pathlib import PureWindowsPath

from ...mrd.header import Encoding, Header
from ...mrd.header.reader import parse_header
from ...mrd.header.spaces import POINT

_NAMING = ("sequenceName", "protocolName", "seriesDescription", "sequence_type")
_HASH = re.compile(r"(?<![0-9a-f])[0-9a-f]{32}(?![0-9a-f])")
_ABOUT_SEQUENCE = re.compile(r"seq|signature|^(hash|md5)$", re.I)


@dataclass(frozen=True)
class Identity:
    """The signatures and names in a header."""

    signatures: tuple[str, ...]
    names: tuple[str, ...]  # in lower case, without a folder or the ending
    pulseq: bool  # whether anything shows that a Pulseq file was played
    product: bool  # whether it is a scan of one of the vendor's sequences


def raw_header(xml: bytes) -> Header:
    """A header whose matrix, if it has one, is about to be replaced."""
    return parse_header(xml, Encoding(POINT, POINT, fov_known=False))


def identify(header: Header) -> Identity:
    """Converters have no agreed place for either, so every field that may name a sequence counts."""
    texts = {name: text for name, text in header.parameters.items() if isinstance(text, str)}
    texts |= {name: header.details[name] for name in _NAMING if name in header.details}
    texts = {name: text.strip().lower() for name, text in texts.items() if text.strip()}
    signatures = [
        found
        for name, text in texts.items()
        if _ABOUT_SEQUENCE.search(name) or name in _NAMING
        for found in _HASH.findall(text)
    ]
    names = [PureWindowsPath(text).name.removesuffix(".seq") for text in texts.values()]
    shown = any("pulseq" in f"{name.lower()} {text}" or text.endswith(".seq") for name, text in texts.items())
    product = texts.get("sequenceName", "").startswith("%siemensseq%")
    return Identity(tuple(dict.fromkeys(signatures)), tuple(dict.fromkeys(names)), shown or bool(signatures), product)
