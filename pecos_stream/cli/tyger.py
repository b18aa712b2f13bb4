"""`pecos-stream tyger`. Run as a module, it is a job's script: `python3 -m pecos_stream.cli.tyger -i IN -o OUT ...`."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import PecosError
from .display import ChainOption, ScanProgress, SetOption, parse_settings, say

if TYPE_CHECKING:
    from ..consoles.tyger.job import Job

tyger = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
_run = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Tyger's `run`, of which `exec` is answered.")
tyger.add_typer(_run, name="run")

_ANY_WORDS = {"ignore_unknown_options": True, "allow_extra_args": True}
_FOLDER = Path("~/.local/bin")
_FolderOption = Annotated[Path, typer.Option("--dir", metavar="DIR", help="A folder on MaRGE's PATH.")]
_ToOption = Annotated[str | None, typer.Option("--to", metavar="HOST:PORT", help="Reconstruct on this running server.")]
_OlderOption = Annotated[
    bool, typer.Option("--older-marge", help="Reply as [slice, phase, read], for MaRGE up to v1.0.0b3.")
]


@dataclass(frozen=True)
class _Given:
    to: str | None
    chain: str
    settings: list[str]
    older_marge: bool


@tyger.callback()
def _options(
    context: typer.Context,
    to: _ToOption = None,
    chain: ChainOption = "default",
    settings: SetOption = None,
    older_marge: _OlderOption = False,
) -> None:
    """Stand in for Tyger, MaRGE's route to a GPU server."""
    context.obj = _Given(to, chain, settings or [], older_marge)


@tyger.command()
def install(
    context: typer.Context,
    folder: _FolderOption = _FOLDER,
    to: _ToOption = None,
    chain: ChainOption = "default",
    settings: SetOption = None,
    older_marge: _OlderOption = False,
    hide_real: Annotated[
        bool, typer.Option("--hide-real", help="Install even if a real Tyger is on the PATH.")
    ] = False,
) -> None:
    """Put a launcher named `tyger` where MaRGE finds it. It keeps the options given here."""
    from ..chain.catalog import Catalog
    from ..consoles.tyger import launcher

    given = context.obj
    to, settings = to or given.to, [*given.settings, *(settings or ())]
    chain = given.chain if chain == "default" else chain
    if Path(chain).suffix and Path(chain).is_file():  # MaRGE runs in another folder
        chain = str(Path(chain).absolute())
    overrides = parse_settings(settings)
    if to is None:
        Catalog().load(chain, overrides)  # a mistake shows now, and not after a scan
    options = [f"--chain={chain}", *(f"--set={setting}" for setting in settings)]
    options += [f"--to={to}"] * bool(to) + ["--older-marge"] * (older_marge or given.older_marge)
    path = launcher.install(folder.expanduser(), options, hide_real=hide_real)
    say(f"Wrote {path}. `pecos-stream tyger uninstall --dir {path.parent}` removes it.")
    found = launcher.on_path()
    if not found or not found[0].samefile(path):
        first = f"{found[0]} comes first" if found else "it is not on the PATH"
        say(f'warning: MaRGE will not find it, as {first}. Start MaRGE after: export PATH="{path.parent}:$PATH"')
    elif real := launcher.real_clients():
        say(f"warning: It hides the real Tyger client, {real[0]}.")


@tyger.command()
def uninstall(folder: _FolderOption = _FOLDER) -> None:
    """Remove the launcher."""
    from ..consoles.tyger import launcher

    say(f"Removed {launcher.uninstall(folder.expanduser())}.")


@tyger.command(context_settings=_ANY_WORDS)
def login(context: typer.Context) -> None:
    """Answer MaRGE's Tyger button. Tyger's server is not contacted."""
    from ..serve.client import query

    if to := context.obj.to:
        query(to, "pecos::version")
    print(_standing_in(to), "No login is needed.")  # MaRGE shows standard output alone


@_run.command("exec")
def execute(
    context: typer.Context,
    file: Annotated[Path, typer.Option("--file", "-f", metavar="JOB.yml", help="The job, as MaRGE writes it.")],
    logs: Annotated[bool, typer.Option("--logs", hidden=True)] = False,  # Tyger's flag; these are always shown
) -> None:
    """Run a RARE or PETRA job: MRD v2 on standard input, one volume on standard output."""
    from ..consoles.tyger.job import read_job

    say(_standing_in(context.obj.to))
    _answer(replace(read_job(file), source=None, output=None), context.obj)


@tyger.command(context_settings=_ANY_WORDS, options_metavar="-i IN -o OUT -r MODE [-s SIGNS] [-BoFit TEXT]")
def recon(context: typer.Context) -> None:
    """Be the command in a job's container. Without -i and -o it uses the standard streams."""
    from ..consoles.tyger.job import parse_job

    _answer(parse_job(context.args), context.obj)


@tyger.command(context_settings=_ANY_WORDS, hidden=True)
def buffer() -> None:
    """What MaRGE's cloud denoiser starts with."""
    raise PecosError("The stand-in has no buffers, which the TEP denoiser needs. Set snraware_version to 'Local'.")


@tyger.command()
def fit(file: Annotated[Path, typer.Argument(metavar="FIT.txt", help="A file from MaRGE's b0_maps/fits/.")]) -> None:
    """Print a chain file with one of MaRGE's B0 fits in it, for `replay --chain` on a .mat file."""
    from ..mrd.markup import decode_text
    from ..sources.marge.field_text import read_fit

    polynomial = read_fit(decode_text(file.read_bytes(), []))
    if not polynomial:
        raise PecosError(f"The B0 fit in {file} is empty or zero.")
    print('extends = "default"\n\n[[gadget]]\nname = "field_map"\n\n[gadget.polynomial]')
    print("\n".join(f"{term} = {hz!r}" for term, hz in polynomial.items()))


def _standing_in(to: str | None) -> str:
    from ..consoles.tyger import launcher

    hidden = "".join(f" The real client, {path}, is not used." for path in launcher.real_clients()[:1])
    return f"pecos-stream stands in for Tyger, and reconstructs {f'at {to}' if to else 'on this computer'}.{hidden}"


def _answer(job: "Job", given: _Given) -> None:
    from ..consoles.tyger.answer import Choices, answer_files

    choices = Choices(given.to, given.chain, parse_settings(given.settings), given.older_marge)
    answer_files(job, choices, ScanProgress().report)


if __name__ == "__main__":
    from . import main

    main(["tyger", "recon", *sys.argv[1:]])
