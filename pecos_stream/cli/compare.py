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

_DROP_HELP = "Keep only these lines: scattered[:0.5], partial[:0.625], skipped[:2] or another pattern. Can be repeated."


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
    shortest: Annotated[
        bool, Option("--shortest", help="Find how few lines give no more error than the FFT of all of them.")
    ] = False,
    again: Annotated[
        Path | None, Option(metavar="FILE", help="The same scan taken once more, which tells noise from anatomy best.")
    ] = None,
) -> None:
    """Put chains side by side on a raw file, with all its lines or fewer."""
    from ..studies.comparison import compare_chains
    from ..studies.plots import check_picture

    if centre is not None and not (drop or shortest):
        raise PecosError("--centre goes with --drop or --shortest.")
    files = [source, again] if again else [source]
    check_picture(output, inputs=[*files, *(seq or ())])
    scans = [open_source(file, group, fov, matrix, seq, refocusing, adc_phase) for file in files]
    with ScanProgress() as bar:
        comparison = compare_chains(
            scans[0],
            chains or ["fft", "default", "tv"],
            drop or (),
            centre=centre,
            plane=plane,
            again=scans[1] if again else None,
            shortest=shortest,
            report=bar.report,
        )
    print(comparison.table())
    print(f"\n{comparison.conclusion()}")
    comparison.draw(output, source.name, plane)
    say(f"Wrote {output}.")
