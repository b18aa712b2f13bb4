"""`pecos-stream replay`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import PecosError
from .display import ChainOption, ScanProgress, SetOption, parse_settings, say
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

_OUTPUT_HELP = "Images as .h5, .png, .npy, .dcm, .nii or .nii.gz. With .mrd, the raw data is converted instead."


def replay(
    source: Annotated[Path, typer.Argument(metavar="IN", help=SOURCE_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help=_OUTPUT_HELP)],
    chain: ChainOption = "default",
    settings: SetOption = None,
    to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send it to this server, or ZeroMQ endpoint.")
    ] = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Keep the pace of the scan.")] = False,
    keys: Annotated[Path | None, typer.Option(metavar="DIR", help="CURVE keys for a ZeroMQ endpoint.")] = None,
    group: GroupOption = None,
    fov: FovOption = None,
    matrix: MatrixOption = None,
    seq: SeqOption = None,
    refocusing: RefocusingOption = None,
    adc_phase: AdcPhaseOption = "auto",
    limit: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Change a limit, as for serve. Can be repeated.")
    ] = None,
) -> None:
    """Reconstruct a raw file, here or on a server."""
    from ..export import check_output, write_images
    from ..mrd.files import write_scan
    from ..serve.client import run_scan
    from ..serve.daemon import changed_limits
    from ..sources.pulseq import lacks_sequence

    if limit and to:
        raise PecosError("--limit does not go with --to: a server has its own. Give it to serve.")
    overrides, limits = parse_settings(settings), changed_limits(limit or ())
    scan = open_source(source, group, fov, matrix, seq, refocusing, adc_phase)
    inputs = [source, *(seq or ())]
    if output.suffix.lower() == ".mrd":
        if chain != "default" or overrides or to or realtime:
            raise PecosError("-o with .mrd converts the raw data and runs no chain. For MRD images, write to .h5.")
        for notice in scan.notices:
            say(f"warning: {notice}")
        write_scan(output, scan, inputs=inputs)
        say(f"Wrote the raw data to {output}.")
        return

    check_output(output, inputs=inputs)
    if not to and (named := _files_named(chain, overrides)):
        inputs += named
        check_output(output, inputs=inputs)
    images = []
    try:
        with ScanProgress(scan.count) as bar:
            for image in run_scan(
                scan,
                chain,
                overrides,
                to=to,
                realtime=realtime,
                keys=keys,
                limits=limits,
                report=bar.report,
                sent=bar.sent,
            ):
                images.append(image)
    except PecosError as error:
        if images or to or not lacks_sequence(scan):
            raise
        raise PecosError(f"{error} The header is that of a Pulseq scan, so try its sequence with --seq.") from None
    finally:
        if images:  # those that came before a failure, or before Ctrl-C, are good
            files = write_images(output, images, scan.xml, inputs=inputs, note=lambda text: say(f"note: {text}"))
            where = f"{len(files)} files, {files[0]} to {files[-1].name}" if files[1:] else files[0]
            say(f"Wrote {len(images)} image{'s' if images[1:] else ''} to {where}.")


def _files_named(chain: str, overrides: dict[str, str]) -> list[Path]:
    """The files that a chain's settings name, such as a field map."""
    from ..chain import Catalog

    steps = Catalog().load(chain, overrides).steps
    return [value for step in steps for _, value in step.settings if isinstance(value, Path)]
