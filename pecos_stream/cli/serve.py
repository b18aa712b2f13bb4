"""`pecos-stream serve`."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ..errors import PecosError
from .display import SetOption, parse_settings


def serve(
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Where to listen. Beyond loopback it needs --allow.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="NUMBER", help="The TCP port; 0 takes a free one.")] = 9002,
    allow: Annotated[
        list[str] | None, Option(metavar="ADDRESS_OR_NETWORK", help="Admit only these peers. Can be repeated.")
    ] = None,
    chains: Annotated[
        list[Path] | None, Option(metavar="DIR", help="A folder of chain files that clients can ask for by name.")
    ] = None,
    chain: Annotated[str, Option(metavar="NAME", help="The chain for a stream that names none.")] = "default",
    settings: SetOption = None,
    limit: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Change a limit, as in idle_s=60. Can be repeated.")
    ] = None,
    spool: Annotated[Path | None, Option(metavar="DIR", help="Keep every scan's raw stream in this folder.")] = None,
    pipe: Annotated[bool, Option("--pipe", help="Serve one scan from standard input to standard output.")] = False,
    zmq: Annotated[str | None, Option(metavar="ENDPOINT", help="Also take scans from consoles over ZeroMQ.")] = None,
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Publish progress and images for `pecos-stream watch`.")
    ] = None,
    keys: Annotated[Path | None, Option(metavar="DIR", help="CURVE keys for --zmq and --publish.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Reconstruct frames on this Dask scheduler's workers.")
    ] = None,
    sequences: Annotated[
        Path | None, Option(metavar="DIR", help="Pulseq files, of which a scan's header names the one it played.")
    ] = None,
) -> None:
    """Reconstruct the scans that scanners and other MRD clients send."""
    from ..chain import Catalog
    from ..chain.executors import cluster_executor, local_executor
    from ..mrd.adapting import Adapter
    from ..serve.daemon import changed_limits, run_pipe, run_server
    from ..serve.setup import Setup
    from ..serve.spool import Spool

    if pipe and (zmq or publish or keys or allow):
        raise PecosError("--pipe opens no socket, so it does not go with --zmq, --publish, --keys or --allow.")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("pecos_stream").setLevel(logging.INFO)
    limits = changed_limits(limit or ())
    catalog = Catalog(chains or (), parse_settings(settings))
    catalog.named(chain)
    adapters: tuple[Adapter, ...] = ()
    if sequences:
        from ..sources.pulseq import SequenceFolder

        adapters = (SequenceFolder(sequences),)
    with closing(cluster_executor(scheduler) if scheduler else local_executor()) as executor:
        kept = Spool(spool, limits.spool_bytes) if spool else None
        setup = Setup(catalog, limits, executor, kept, default_chain=chain, adapters=adapters)
        if not pipe:
            run_server(setup, host, port, allow=allow or (), zmq=zmq, publish=publish, keys=keys, announce=typer.echo)
        elif run_pipe(setup):
            raise typer.Exit(1)  # the scan's log line has said why
