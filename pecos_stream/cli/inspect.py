"""`pecos-stream inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import printable
from .display import ChainOption, SetOption, parse_numbers, parse_settings, say
from .source import (
    SOURCE_HELP,
    AdcPhaseOption,
    FovOption,
    GroupOption,
    MatrixOption,
    RefocusingOption,
    SeqOption,
    open_sequence,
    open_source,
)


def inspect(
    source: Annotated[Path, typer.Argument(metavar="FILE", help=f"{SOURCE_HELP} Or a .seq alone.")],
    plot: Annotated[Path | None, typer.Option(metavar="OUT", help="Draw the sampling, as .png, .pdf or .svg.")] = None,
    chain: ChainOption = "default",
    settings: SetOption = None,
    group: GroupOption = None,
    fov: FovOption = None,
    matrix: MatrixOption = None,
    seq: SeqOption = None,
    refocusing: RefocusingOption = None,
    adc_phase: AdcPhaseOption = "auto",
) -> None:
    """Show how a raw file is understood, or whether a Pulseq sequence suits the method."""
    from ..chain import Catalog
    from ..studies.inspection import describe, inspect_scan
    from ..studies.inspection.sampling_plot import check_plot, plot_sampling
    from ..studies.inspection.suitability import inspect_sequence

    if plot:
        check_plot(plot, [source, *(seq or ())])
    if source.suffix.lower() == ".seq":
        plan = open_sequence([source, *(seq or ())], fov, parse_numbers(matrix, int, "--matrix"), refocusing)
        found, rows = inspect_sequence(plan)
    else:
        scan = open_source(source, group, fov, matrix, seq, refocusing, adc_phase)
        found = inspect_scan(scan, Catalog().load(chain, parse_settings(settings)))
        rows = describe(found)
    for label, text in rows:
        print(f"{label:13}{printable(text)}".rstrip(), flush=True)
    if plot and found.frames:
        plot_sampling(plot, [frames.fullest for frames in found.frames.values()], [source, *(seq or ())])
        say(f"Drew the sampling in {plot}.")
    if found.error:
        raise found.error
