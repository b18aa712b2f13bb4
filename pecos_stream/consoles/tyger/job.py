"""What a Tyger job asks for."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any, NoReturn

from ...errors import PecosError

MODES = ("fft", "cp", "art", "artpk")
USUAL_SIGNS = (-1, -1, -1, 1, 1, 1, 1, 1)
_VALUED = (
    ("-i", "--input"),
    ("-o", "--output"),
    ("-r", "--recon"),
    ("-s", "--sign"),
    ("-BoFit", "--BoFit"),
    ("--snraware_repo", "--snraware_model", "--batch_size"),  # of no use here
)
_MOST_BYTES = 1 << 20  # the longest fits in use take 10 kB


@dataclass(frozen=True)
class Job:
    """The arguments of the lab's reconstruction scripts."""

    mode: str = "cp"
    # Of the fit's x, y and z; of the phase in `cp` and in ART; and of the FOV offset's x, y and z.
    signs: Sequence[int] = USUAL_SIGNS
    fit: str = ""  # the B0 polynomial
    denoise: bool = False
    source: str | None = None
    output: str | None = None

    @property
    def conjugate(self) -> bool:
        """Whether the samples turn the other way than in s = Σ ρ·exp(-2πi k·r)."""
        return self.mode != "fft" and self.signs[3 if self.mode == "cp" else 4] < 0


def read_job(path: Path) -> Job:
    """The job in a file for `tyger run exec -f`. Only its `args` matter, and nothing in them is run."""
    import yaml

    with path.open("rb") as file:
        text = file.read(_MOST_BYTES + 1)
    if len(text) > _MOST_BYTES:
        raise PecosError(f"{path} is larger than {_MOST_BYTES} bytes, and so no job file.")
    try:
        node: Any = yaml.load(text, yaml.BaseLoader)  # builds nothing but text, lists and tables
    except (yaml.YAMLError, RecursionError) as error:
        raise PecosError(f"{path} is not YAML: {' '.join(str(error).split())[:300]}") from None
    for key in "job", "codespec", "args":
        node = node.get(key) if isinstance(node, dict) else None
    if not isinstance(node, list) or not node or not all(isinstance(word, str) for word in node):
        raise PecosError(f"{path} has no list of words at job.codespec.args. Give a job file as MaRGE writes it.")
    return parse_job(node)


def parse_job(words: Sequence[str]) -> Job:
    """The job in a command such as `python3 stream_recon_RARE.py -i IN -o OUT -r cp -s SIGNS -BoFit TEXT`."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    for names in _VALUED:
        parser.add_argument(*names)
    parser.add_argument("--denoise", action="store_true")
    # Each value is joined to its option, or a fit that starts with a minus would pass for another option.
    long = {name: max(names, key=len) for names in _VALUED for name in names}
    rest = dropwhile(lambda word: not word.startswith("-") or word.startswith(("-m", "-u")), words)
    given = parser.parse_args([f"{long[word]}={next(rest, '')}" if word in long else word for word in rest])
    if given.recon not in MODES:
        asked = "names no reconstruction" if given.recon is None else f"asks for {given.recon[:40]!r}"
        raise PecosError(f"The job {asked}. Give -r with one of {', '.join(MODES)}.")
    signs = USUAL_SIGNS if given.sign is None else _signs(given.sign)
    return Job(given.recon, signs, given.BoFit or "", given.denoise, given.input, given.output)


def _signs(text: str) -> tuple[int, ...]:
    try:
        values = json.loads(f"[{text.strip().strip('[]()')}]")[: len(USUAL_SIGNS)]  # the ninth is a batch size
    except (ValueError, RecursionError):
        values = []
    if len(values) < 5 or any(value not in (-1, 1) for value in values[:5]) or any(v not in (-1, 0, 1) for v in values):
        raise PecosError(f"The job's signs must be like [-1,-1,-1,1,1,1,1,1,1000], not {text[:60]!r}.")
    return (*map(int, values), *USUAL_SIGNS[len(values) :])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PecosError(
            f"This is not one of MaRGE's RARE or PETRA jobs ({message[:200]}). "
            "The stand-in takes -i, -o, -r, -s and -BoFit; other jobs need the real Tyger."
        )
