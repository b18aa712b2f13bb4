"""Files that appear whole or not at all, and never in place of an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import PecosError


def check_writable(path: str | Path, inputs: Iterable[str | Path] = ()) -> None:
    """Raise `PecosError` unless a file can be put at `path` without harm to `inputs`, under whatever name or link."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists():
            if any(Path(source).exists() and target.samefile(source) for source in inputs):
                raise PecosError(f"The output {path} would overwrite an input. Choose another name.")
            if not target.is_file():
                raise PecosError(f"The output {path} is not a regular file. Give a file's name.")
            if not os.access(target, os.W_OK):
                raise PecosError(f"The output {path} exists and is read-only. Choose another name.")
        if not target.parent.is_dir():
            raise PecosError(f"The folder of the output {path} does not exist. Create it, or choose another.")
        probe = _draft_beside(target)  # permission bits do not tell of a read-only mount or a quota
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _failure(path, error) from None


@contextmanager
def replacing(path: str | Path, inputs: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Give a new name to write to, whose file moves to `path` if the block ends well and is removed otherwise."""
    check_writable(path, inputs)
    target = Path(os.path.realpath(path))
    draft = _draft_beside(target)
    try:
        draft.touch(exist_ok=False)
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)  # a private file stays private
        yield draft
        draft.replace(target)
    except OSError as error:
        raise _failure(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".pecos-{secrets.token_hex(6)}.part")


def _failure(path: str | Path, error: OSError) -> PecosError:
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
    return PecosError(f"Cannot write {path}: {cause}. Choose another place for the output.")
