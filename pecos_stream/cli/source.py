"""The options by which a command opens a raw file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .display import parse_numbers

if TYPE_CHECKING:
    from ..mrd.readout import Scan
    from ..sources.pulseq.plan import SequencePlan

SOURCE_HELP = "MRD, Siemens .dat, MaRGE .mat or .h5; with --seq also a .npy or .mat of samples."
_AXES = "READ,PHASE[,SLICE]"

GroupOption = Annotated[
    str | None, Option("--group", metavar="NAME", help="The scan in an HDF5 file, or the array in a .mat, of several.")
]
FovOption = Annotated[
    str | None, Option("--fov", metavar=_AXES, help="Field of view in mm, for a sequence or a file without one.")
]
MatrixOption = Annotated[
    str | None, Option("--matrix", metavar=_AXES, help="Matrix, for a sequence or a file without one.")
]
SeqOption = Annotated[
    list[Path] | None,
    Option("--seq", metavar="FILE.seq", help="The Pulseq file that was played. Repeat it for several, in order."),
]
RefocusingOption = Annotated[
    str | None,
    Option(
        "--refocusing",
        metavar="DEGREES",
        help="The flip angles in the sequence that refocus: 180, 60,120-160 or none.  [default: as its echoes show]",
    ),
]
AdcPhaseOption = Annotated[
    str,
    Option(
        "--adc-phase",
        metavar="auto|apply|opposite|skip",
        help="Take the phase and frequency of the sequence's ADC events off the samples.",
    ),
]


def open_source(
    source: Path,
    group: str | None,
    fov: str | None,
    matrix: str | None,
    seq: list[Path] | None = None,
    refocusing: str | None = None,
    adc_phase: str = "auto",
) -> "Scan":
    """The raw file that a command was given, with the options above."""
    from ..sources.opening import open_any

    fov_mm, sizes = parse_numbers(fov, float, "--fov"), parse_numbers(matrix, int, "--matrix")
    return open_any(
        source, group=group, fov_mm=fov_mm, matrix=sizes, seq=seq, refocusing=refocusing, adc_phase=adc_phase
    )


def open_sequence(
    files: list[Path], fov: str | None, matrix: tuple[int, ...] | None, refocusing: str | None
) -> "SequencePlan":
    """Pulseq files without their data."""
    from ..sources.pulseq.plan import plan_sequence
    from ..sources.reader import Options

    return plan_sequence(files, Options(parse_numbers(fov, float, "--fov"), matrix, refocusing=refocusing))
