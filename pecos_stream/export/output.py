"""The choice of format by name, and the rules that hold for all formats."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cache
from importlib import import_module
from pathlib import Path

from ..errors import PecosError
from ..mrd.files.atomic import check_writable, replacing
from ..mrd.image import Image
from .series import Job, split_series

# Each module has `files(job)`, and is imported only when it is used.
_FORMATS = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".png": "picture",
    ".npy": "array",
    ".dcm": "dicom",
    ".nii": "nifti",
    ".nii.gz": "nifti",
}


def check_output(path: str | Path, *, inputs: Iterable[str | Path] = ()) -> None:
    """Raise now what `write_images` would raise about this path, so that no work is lost to a misspelt name."""
    path = Path(path)
    ending = _ending(path)
    check_writable(path, inputs)
    if _FORMATS[ending] == "hdf5" and path.exists():
        from ..mrd.files.hdf5_reader import holds_raw_data

        if holds_raw_data(path):
            raise PecosError(f"The output {path} exists and holds raw data, which images never replace. Rename it.")


def write_images(
    path: str | Path,
    images: Iterable[Image],
    header_xml: bytes = b"",
    *,
    inputs: Iterable[str | Path] = (),
    note: Callable[[str], None] = lambda text: None,
) -> list[Path]:
    """Write images in the format that the name's ending asks for, and return the image files written.

    Where one file cannot hold them all, the names get numbers. No file appears until all are complete, and none
    replaces one of `inputs`. NIfTI files get sidecars. `note` is told what had to be assumed or left out.
    """
    path, inputs = Path(path), tuple(inputs)
    check_output(path, inputs=inputs)
    if not (series := split_series(images)):
        raise PecosError(f"There is no image to write to {path}.")
    ending = _ending(path)
    stem, spelt = path.name[: -len(ending)], path.name[-len(ending) :]
    written, job = [], Job(series, header_xml, ending, cache(lambda text: note(text)))  # each note once
    with ExitStack() as drafts:
        for file in import_module(f".{_FORMATS[ending]}", __package__).files(job):
            written.append(path.with_name(stem + file.tag + spelt))
            file.write(drafts.enter_context(replacing(written[-1], inputs)))
            for own_ending, text in file.sidecars:
                beside = path.with_name(stem + file.tag + own_ending)
                if own_ending == ".json" and _is_foreign(beside):
                    note(f"{beside} was not written by this program, and is kept. The image gets no such sidecar.")
                else:
                    drafts.enter_context(replacing(beside, inputs)).write_text(text, "utf-8")
    return written


def _is_foreign(sidecar: Path) -> bool:
    """The user never named a sidecar, so a file of theirs that happens to have its name must survive."""
    try:
        with sidecar.open("rb") as file:
            return b'"ConversionSoftware": "pecos-stream"' not in file.read(200)
    except OSError:
        return sidecar.exists()


def _ending(path: Path) -> str:
    for ending in _FORMATS:
        if path.name.lower().endswith(ending):
            return ending
    raise PecosError(f"Cannot tell the format of the output {path}. End its name in one of {', '.join(_FORMATS)}.")
