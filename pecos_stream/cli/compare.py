"""`pecos-stream compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import PecosError
from .display import ScanProgress, say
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

_DROP_HELP = "Keep only these lines: mirrored[:2], partial[:0.625], variable[:0.5], skipped[:2]. Can be repeated."


def compare(
    source: Annotated[Path, Argument(metavar="FILE", help=SOURCE_HELP)],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.png", help="The picture.")] = Path("compare.png"),
    chains: Annotated[
        list[str] | None,
        Option("--chain", metavar="NAME_OR_FILE", help="Can be repeated.  [default: fft, default and tv]"),
    ] = None,
    drop: Annotated[list[str] | None, Option(metavar="PATTERN", help=_DROP_HELP)] = None,
    centre: Annotated[int | None, Option(help="With --drop, keep this many lines each side of the centre.")] = None,
    plane: Annotated[int | None, Option(help="The plane to draw, from 0.  [default: the brightest]")] = None,
    group: GroupOption = None,
    fov: FovOption = None,
    matrix: MatrixOption = None,
    seq: SeqOption = None,
    refocusing: RefocusingOption = None,
    adc_phase: AdcPhaseOption = "auto",
) -> None:
    """Put chains side by side on a raw file, with all its lines or fewer."""
    from ..studies.comparison import compare_chains
    from ..studies.plots import check_picture

    if centre is not None and not drop:
        raise PecosError("--centre goes with --drop.")
    check_picture(output, inputs=[source, *(seq or ())])
    scan = open_source(source, group, fov, matrix, seq, refocusing, adc_phase)
    with ScanProgress() as bar:
        chains = chains or ["fft", "default", "tv"]
        comparison = compare_chains(scan, chains, drop or (), centre=centre, plane=plane, report=bar.report)
    print(comparison.table())
    comparison.draw(output, source.name, plane)
    say(f"Wrote {output}. Against the full FFT, noise that a chain removes counts as error: look at the picture.")
