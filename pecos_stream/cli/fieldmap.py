"""`pecos-stream fieldmap`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import PecosError
from .display import ChainOption, ScanProgress, SetOption, parse_numbers, parse_settings, say
from .source import AdcPhaseOption, FovOption, GroupOption, MatrixOption, RefocusingOption, SeqOption, open_source

_SOURCE_HELP = "A raw file with two or more echoes, or several files that differ in their timing alone."
_OUTPUT_HELP = "The map, as .npy, .nii or .nii.gz. OUT.png, OUT-chain.toml and OUT-marge.txt are written beside it."
_TIMES_HELP = "Each echo's time, or each readout's shift from its spin echo.  [default: the headers' TE]"


def fieldmap(
    sources: Annotated[list[Path], typer.Argument(metavar="IN...", help=_SOURCE_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help=_OUTPUT_HELP)],
    times: Annotated[str | None, typer.Option(metavar="MS,MS,...", help=_TIMES_HELP)] = None,
    degree: Annotated[int, typer.Option(metavar="N", help="Of the polynomial.")] = 4,
    seq: SeqOption = None,
    chain: ChainOption = "default",
    settings: SetOption = None,
    group: GroupOption = None,
    fov: FovOption = None,
    matrix: MatrixOption = None,
    refocusing: RefocusingOption = None,
    adc_phase: AdcPhaseOption = "auto",
) -> None:
    """Measure a B0 map, for field_map.file."""
    from ..studies.fieldmap import outputs, survey, write

    times_ms, overrides, inputs = (
        parse_numbers(times, float, "--times"),
        parse_settings(settings),
        [*sources, *(seq or ())],
    )
    if seq and sources[1:] and len(seq) != len(sources):
        raise PecosError(f"Give one --seq for each of the {len(sources)} files, in their order.")
    outputs(output, inputs)
    sequences = [[file] for file in seq] if seq and sources[1:] else [seq] * len(sources)
    scans = [
        open_source(source, group, fov, matrix, own, refocusing, adc_phase)
        for source, own in zip(sources, sequences, strict=True)
    ]
    with ScanProgress() as bar:
        found = survey(scans, times_ms, degree=degree, chain=chain, settings=overrides, report=bar.report)
    if found.polynomial is None:
        say("note: The scan does not say where it lies, so the map spans its FOV, and no polynomial was written.")
    say(f"Wrote {', '.join(map(str, write(found, output, inputs)))}.")
