"""MRD files, and those among them that have to be mended."""

from pathlib import Path

from ..mrd.files import open_scan
from ..mrd.header.given_geometry import with_geometry
from ..mrd.readout import Scan
from .marge.export import is_export, repaired
from .marge.stream import read_stream
from .pulseq import with_sequence
from .reader import Options, Reader


def _open(path: Path, options: Options) -> Scan:
    scan = open_scan(path, group=options.group)
    if options.seq:
        return with_sequence(scan, options)
    if is_export(scan):
        return repaired(scan, str(path), options.fov_mm, options.matrix)
    stream = read_stream(scan)
    return with_geometry(stream.scan if stream else scan, options.matrix, options.fov_mm)


READER = Reader(lambda path, start: True, _open)
