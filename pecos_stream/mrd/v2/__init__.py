"""The MRD v2 stream codec: yardl's binary encoding, driven by the schema that each stream starts with.

A release of `mrd-python` reads only its own schema, and the newest needs Python 3.12, so none of them is used.
"""

from .decoder import Decoder
from .dialects import END, ERROR_PARAMETER, MAGIC, RELEASES, Dialect, dialect, release_named
from .file import open_file, read_scan

__all__ = [
    "END",
    "ERROR_PARAMETER",
    "MAGIC",
    "RELEASES",
    "Decoder",
    "Dialect",
    "dialect",
    "open_file",
    "read_scan",
    "release_named",
]
