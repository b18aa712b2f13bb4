"""The MRD (ISMRMRD) format: its types, wire codec, header and files."""

from .files import open_scan, write_scan
from .header import CounterRange, Encoding, Header, Space
from .header.reader import parse_header
from .header.writer import write_header
from .image import Image, ImageHead, ImageType
from .readout import Flag, Readout, ReadoutHead, Scan

__all__ = [
    "CounterRange",
    "Encoding",
    "Flag",
    "Header",
    "Image",
    "ImageHead",
    "ImageType",
    "Readout",
    "ReadoutHead",
    "Scan",
    "Space",
    "open_scan",
    "parse_header",
    "write_header",
    "write_scan",
]
