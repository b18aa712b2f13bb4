"""From a sequence script to an image."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import Cancelled, PecosError
from ..mrd.header.reader import parse_header
from ..mrd.header.writer import noting, write_header
from ..mrd.image import Image
from ..mrd.readout import Readout, Scan
from ..mrd.sensors import declared, declaring
from ..sources.layout import Layout, Plan
from ..sources.pulseq.marcos import SequenceCutter, SequenceLayout
from ..sources.windows import MARCOS_CIC, Cutter, header_xml
from .replies import samples_of

_log = logging.getLogger(__name__)


class _LayoutCutter(Cutter):
    """With what the bridge must know of the whole scan, as `SequenceCutter` has it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.xml, self.dwell_us, self.volume = header_xml(plan, MARCOS_CIC), plan.dwell_us, plan.matrix[2] > 1
        self.runs, self.count = len(plan.runs), sum(run.windows for run in plan.runs)
        self.warnings, self.guess = (), ""


class Bridge:
    """Sends a console's runs for reconstruction as they finish, and gives the images back.

    It keeps every sample, so that `save` works whatever becomes of the server.

    Attributes:
        notices: What the reconstruction assumed or doubted. Its warnings are logged too.
    """

    def __init__(
        self,
        layout: Layout | SequenceLayout,
        to: str | None = None,
        *,
        chain: str = "marcos",
        settings: Mapping[str, Any] | None = None,
        keys: str | PathLike[str] | None = None,
        preview: Callable[[NDArray[Any]], None] | None = None,
        sensors: Sequence[int] = (),
    ) -> None:
        """Start a scan.

        Args:
            layout: What the sequence acquires, described or as Pulseq files.
            to: A ZeroMQ endpoint (`tcp://HOST:PORT`, `ipc://PATH`), `HOST:PORT` for MRD over TCP, or None to
                reconstruct in this process.
            chain: The chain's name, or the path of a chain file.
            settings: Values by `gadget.key`.
            keys: A folder of CURVE keys, for a ZeroMQ server that asks for them.
            preview: Called, from another thread, with each rough image of the running scan. The chain must have
                the `preview` gadget, as `marcos` has.
            sensors: Channels that see the room and not the subject, such as `[1]` for an antenna on `rx1`. They are
                named in the header, so a saved scan keeps them.
        """
        self.notices: list[str] = []
        self._cutter = SequenceCutter(layout) if isinstance(layout, SequenceLayout) else _LayoutCutter(Plan(layout))
        self._xml = self._cutter.xml
        if len(sensors):
            header = parse_header(self._xml)
            notes = noting(header.assumptions)
            header = replace(header, parameters={**header.parameters, **notes, **declaring(sensors)})
            declared(header)  # a mistake shows before the scan
            self._xml = write_header(header)
        self._preview = preview
        self._readouts: list[Readout] = []
        self._due: SimpleQueue[list[Readout] | bool] = SimpleQueue()  # True ends the scan, False gives it up
        self._images: list[NDArray[Any]] = []
        self._error: Exception | None = None
        self._ended = self._given_up = False
        settings = {**({"preview.enabled": True} if preview else {}), **(settings or {})}
        arguments = (to, chain, settings, None if keys is None else Path(keys))
        self._thread = Thread(target=self._reconstruct, args=arguments, name="bridge", daemon=True)
        self._thread.start()

    def add(self, result: Any, *, phase_rad: ArrayLike | None = None) -> None:
        """Take what the next `Experiment.run()` returned, or the server's raw reply.

        `phase_rad` is each readout's excitation phase, as under RF spoiling; it is subtracted. A run with an
        error or a wrong sample count raises `PecosError` and is not used, so it can be run and added again.
        A failure of the reconstruction does not interrupt the sequence: it is logged, and raised by `finish`.
        """
        if self._ended:
            raise PecosError("This scan has ended. Make a new Bridge for the next one.")
        phases = None if phase_rad is None else np.asarray(phase_rad, np.float64)
        readouts = self._cutter.cut(samples_of(result, self._cutter.dwell_us), phases)
        if self._cutter.done == 1 and self._cutter.guess:
            self.notices.append(self._cutter.guess)
            _log.info("%s", self._cutter.guess)
        self._readouts += readouts
        self._due.put(readouts)

    def finish(self, *, partial: bool = False) -> list[NDArray[Any]]:
        """Wait for the images: `[y, x]`, or `[z, y, x]` in 3D, with x the readout. The first is the main one.

        With `partial`, a scan that was stopped early is reconstructed from the runs it has.
        """
        if self._cutter.done < self._cutter.runs and not partial:
            raise PecosError(
                f"Only {self._cutter.done} of {self._cutter.runs} runs were added. "
                "Add the others, or call finish(partial=True)."
            )
        if not self._ended:
            self._ended = True
            self._due.put(True)
        self._thread.join()
        if isinstance(self._error, PecosError):
            raise PecosError(f"{self._error} The samples are kept: save() writes them to a file.") from None
        if self._error:
            raise self._error
        return list(self._images)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the runs added so far as an MRD raw file."""
        from ..mrd.files import write_scan

        write_scan(Path(path), Scan(self._xml, list(self._readouts), len(self._readouts)))

    def close(self) -> None:
        """Give the scan up, unless it has finished."""
        if not self._ended:
            self._ended = self._given_up = True
            self._due.put(False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _arriving(self) -> Iterator[Readout]:
        while not isinstance(run := self._due.get(), bool):
            yield from run
        if not run:
            raise Cancelled

    def _reconstruct(self, to: str | None, chain: str, settings: dict[str, Any], keys: Path | None) -> None:
        from ..serve.client import run_scan

        scan = Scan(self._xml, self._arriving(), self._cutter.count, tuple(self._cutter.warnings))
        try:
            for image in run_scan(scan, chain, settings, to=to, keys=keys, report=self._report):
                self._take(image)
        except Cancelled:
            self._error = PecosError("The scan was given up.")
        except Exception as error:  # noqa: BLE001 - raised again by finish, in the caller's thread
            self._error = error
            _log.error("The reconstruction failed: %s", error)

    def _take(self, image: Image) -> None:
        pixels = image.data[0] if self._cutter.volume else image.data[0, 0]
        if "pecos_preview" not in image.attributes:
            self._images.append(pixels)
        elif self._preview:
            try:
                self._preview(pixels)
            except Exception:  # noqa: BLE001 - a fault in a display must not cost the scan its image
                _log.exception("The preview callback failed.")

    def _report(self, report: Any) -> None:
        if self._given_up:
            raise Cancelled
        if text := getattr(report, "text", None):
            self.notices.append(text)
            _log.log(logging.WARNING if report.level == "warning" else logging.INFO, "%s", text)
