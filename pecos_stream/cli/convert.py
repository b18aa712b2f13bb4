"""`pecos-stream convert`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..errors import PecosError
from .display import say
from .source import (
    SOURCE_HELP,
    AdcPhaseOption,
    FovOption,
    GroupOption,
    MatrixOption,
    RefocusingOption,
    SeqOption,
    open_source,
)

_HDF5_ENDINGS = (".h5", ".hdf5", ".hdf")
_DEFAULT_SCHEMA = "2.2.0"  # the one that MaRGE pins


def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help=SOURCE_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help="The new file, or - for a pipe.")],
    mrd: Annotated[
        str, typer.Option(metavar="VERSION", help=f"1, 2 (which is {_DEFAULT_SCHEMA}), or 2.0, 2.1, 2.2.0 or 2.2.1.")
    ] = "1",
    stream: Annotated[
        bool | None, typer.Option("--stream/--hdf5", help="By default HDF5 if OUT ends in .h5, and else a stream.")
    ] = None,
    group: GroupOption = None,
    fov: FovOption = None,
    matrix: MatrixOption = None,
    seq: SeqOption = None,
    refocusing: RefocusingOption = None,
    adc_phase: AdcPhaseOption = "auto",
) -> None:
    """Write a raw file as MRD v1 or v2."""
    from ..mrd.files import encode_scan, write_scan
    from ..mrd.files.atomic import check_writable
    from ..mrd.v2 import release_named

    version, piped = mrd.strip().lower().removeprefix("v"), str(output) == "-"
    schema = None if version == "1" else release_named(_DEFAULT_SCHEMA if version in ("2", "2.2") else version)
    if stream is None:
        stream = output.suffix.lower() not in _HDF5_ENDINGS
    if schema and not stream:
        raise PecosError("MRD v2 is written as a stream, since mrd-python reads no HDF5. Name the output .mrd.")
    if piped and (not stream or sys.stdout.isatty()):
        raise PecosError("-o - writes a binary stream, and no HDF5. Send it to a pipe or a file.")
    inputs = [source, *(seq or ())]
    if not piped:
        check_writable(output, inputs)
    scan = open_source(source, group, fov, matrix, seq, refocusing, adc_phase)
    for notice in scan.notices:
        say(f"warning: {notice}")
    if not piped:
        write_scan(output, scan, stream=stream, inputs=inputs, schema=schema)
        say(f"Wrote {output}: MRD {schema or 'v1'}, as {'a stream' if stream else 'HDF5'}.")
        return
    try:
        with open(os.dup(1), "wb") as pipe:  # its own buffer, so that a failure is not met again at the exit
            pipe.writelines(encode_scan(scan, schema))
    except OSError as error:
        raise PecosError(f"Cannot write the stream: {error.strerror}. See what the pipe's reader says.") from None
