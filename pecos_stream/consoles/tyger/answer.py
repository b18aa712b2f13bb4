"""From MaRGE's stream to the reply that it expects."""

import io
import os
import stat
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...chain.context import Notice
from ...errors import PecosError
from ...mrd import v2
from ...mrd.image import ImageType
from ...serve.client import Reporter, run_scan
from ...sources.marge.field_text import read_fit
from ...sources.marge.stream import Stream, read_stream
from .job import Job


@dataclass(frozen=True)
class Choices:
    """What the user of the stand-in has chosen, where the job has no say."""

    to: str | None = None  # a running server; without one, the work is done in this process
    chain: str = "default"  # for every mode but `fft`
    settings: Mapping[str, Any] = field(default_factory=dict)
    older_marge: bool = False  # up to v1.0.0b3, which takes the reply as [1, slice, phase, read]


def answer(job: Job, source: BinaryIO, choices: Choices, report: Reporter) -> bytes:
    """The reply: the sender's schema and header, and one volume of float magnitudes."""
    scan, dialect = v2.read_scan(source)
    stream = read_stream(replace(scan, readouts=list(scan.readouts)), tyger_voxels=True)
    if stream is None:
        raise PecosError("The input is not one of MaRGE's RARE or PETRA streams. `serve --pipe` takes any other scan.")
    scan, settings = stream.scan, {**_field(job, stream, report), **choices.settings}
    if job.conjugate:
        scan = replace(scan, readouts=[replace(readout, data=readout.data.conj()) for readout in scan.readouts])
    if job.denoise:
        report(Notice("info", "The noise is taken out by the chain's own prior. SNRAware is not run."))
    chain = "fft" if job.mode == "fft" and not job.denoise else choices.chain
    images = [
        image
        for image in run_scan(scan, chain, settings, to=choices.to, report=report)
        if "pecos_preview" not in image.attributes and image.head.image_type in (ImageType.MAGNITUDE, ImageType.COMPLEX)
    ]
    if not images or any(image.head.series_index == images[0].head.series_index for image in images[1:]):
        raise PecosError(f"MaRGE takes one magnitude volume, and the chain '{chain}' gave {len(images)} images.")
    head = replace(images[0].head, image_type=ImageType.MAGNITUDE)
    volume = replace(images[0], head=head, data=np.abs(images[0].data).astype(np.float32))
    return dialect.opening() + dialect.image(stream.reply(volume, by_magnet=not choices.older_marge)) + v2.END


def answer_files(job: Job, choices: Choices, report: Reporter) -> None:
    """Answer on the job's own input and output: files, named pipes, or else the standard streams."""
    reply = b""
    try:
        if job.source is None and sys.stdin.isatty():
            raise PecosError("The scan must come on standard input, as an MRD v2 stream.")
        # All is read first, so that a sender is never left with a pipe that nobody empties.
        sent = sys.stdin.buffer.read() if job.source is None else Path(job.source).read_bytes()
        if not sent:
            raise PecosError("The input is empty. It must be an MRD v2 stream, as MaRGE makes it.")
        if job.source and job.output and _is(job.output, stat.S_IFREG) and Path(job.output).samefile(job.source):
            raise PecosError(f"{job.output} is the input, which would be lost. Give another output.")
        reply = answer(job, io.BytesIO(sent), choices, report)
    finally:
        if job.output is None:
            sys.stdout.buffer.write(reply)
            sys.stdout.buffer.flush()
        elif reply:
            Path(job.output).write_bytes(reply)
        elif _is(job.output, stat.S_IFIFO):
            with suppress(OSError):  # a reader that waits at the pipe sees its end
                os.close(os.open(job.output, os.O_WRONLY | os.O_NONBLOCK))


def _is(path: str, kind: int) -> bool:
    return os.path.exists(path) and stat.S_IFMT(os.stat(path).st_mode) == kind


def _field(job: Job, stream: Stream, report: Reporter) -> dict[str, Any]:
    """The settings for the job's B0 fit, which at r from the FOV's centre is taken at signs·r - other signs·offset."""
    if job.mode not in ("cp", "artpk"):
        return {}
    signs = np.array(job.signs)
    polynomial = read_fit(job.fit, job.signs[:3], (-(signs[:3] + signs[5:]) * stream.offset_m).tolist())
    if not polynomial:
        text = "The job's B0 fit is zero, so distortion is not corrected. MaRGE sends that when it finds no fit file."
        report(Notice("warning", text))
        return {}
    if not stream.timed:
        raise PecosError("The stream gives no sample times, so the B0 fit cannot be used. Reconstruct with -r art.")
    return {"field_map.polynomial": polynomial}
