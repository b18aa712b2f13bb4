"""Raw data and images as HDF5, laid out as the `ismrmrd` libraries do."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..image import Image
from ..markup import decode_xml
from ..readout import Readout, Scan
from ..wire import pack_attributes, pack_image_head, pack_readout_head
from .records import acquisition_dtype, acquisition_header_dtype, image_header_dtype

BATCH_BYTES, BATCH_READOUTS = 8 << 20, 1024
_TEXT = h5py.string_dtype("ascii")


class _Target(io.FileIO):
    """A file that keeps a failure to write from HDF5, which after a full disk crashes the process as it cleans up."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def _created(path: Path) -> Iterator[tuple[Any, _Target]]:
    with _Target(path, "w+") as target:
        with h5py.File(target, "w") as file:
            yield file, target
        target.check()


def write_raw(path: Path, scan: Scan) -> None:
    """Write a scan without holding more than a slice of it."""
    with _created(path) as (file, target):
        table = _start(file, scan.xml).create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(64,))
        for batch in _batches(scan.readouts):
            rows = np.empty(len(batch), acquisition_dtype)
            rows["head"] = np.frombuffer(b"".join(map(pack_readout_head, batch)), acquisition_header_dtype)
            for at, readout in enumerate(batch):
                rows["traj"][at] = np.asarray(() if readout.trajectory is None else readout.trajectory, "<f4").ravel()
                rows["data"][at] = np.asarray(readout.data, "<c8").ravel().view("<f4")
            table.resize((len(table) + len(rows),))
            table[-len(rows) :] = rows
            target.check()


def write_series(path: Path, series: Sequence[Sequence[Image]], xml: bytes) -> None:
    """Write each series, whose images share one shape and type, as the group `dataset/image_<its index>`."""
    with _created(path) as (file, target):
        dataset = _start(file, xml)
        for images in series:
            name = f"image_{images[0].head.series_index}"
            group = dataset.create_group(f"{name}_{len(dataset)}" if name in dataset else name)
            # `ismrmrd` decodes attributes as ASCII.
            texts = [pack_attributes(i.attributes).decode().encode("ascii", "xmlcharrefreplace") for i in images]
            heads = b"".join(pack_image_head(image, len(text)) for image, text in zip(images, texts, strict=True))
            group.create_dataset("header", data=np.frombuffer(heads, image_header_dtype), maxshape=(None,))
            group.create_dataset("attributes", data=texts, dtype=_TEXT, maxshape=(None,))
            shape, dtype = images[0].data.shape, images[0].data.dtype
            if dtype.kind == "c":
                dtype = np.dtype([(part, f"<f{dtype.itemsize // 2}") for part in ("real", "imag")])
            data = group.create_dataset(
                "data", (len(images), *shape), dtype, maxshape=(None, *shape), chunks=(1, 1, 1, *shape[2:])
            )
            for at, image in enumerate(images):
                data[at] = np.ascontiguousarray(image.data).view(dtype)
                target.check()


def _start(file: Any, xml: bytes) -> Any:
    group = file.create_group("dataset")
    if b"\0" in xml:  # HDF5 strings cannot hold one, and UTF-16 is full of them
        xml = decode_xml(xml, []).encode()
    if xml:
        group.create_dataset("xml", data=[xml], dtype=_TEXT)
    return group


def _batches(readouts: Iterable[Readout]) -> Iterator[list[Readout]]:
    batch: list[Readout] = []
    size = 0
    for readout in readouts:
        batch.append(readout)
        size += readout.data.nbytes
        if size >= BATCH_BYTES or len(batch) == BATCH_READOUTS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
