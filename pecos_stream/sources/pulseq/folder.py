"""A server's folder of sequences, in which each scan's own is found by what its header says."""

from functools import lru_cache
from pathlib import Path
from threading import Lock

from ...errors import PecosError, printable
from ...mrd.adapting import Adapted
from ...mrd.header import Header
from ...mrd.readout import NOT_IMAGE, Scan
from ..reader import Options, from_extra
from .identity import Identity, identify, raw_header
from .plan import SequencePlan, plan_sequence
from .playing.text import SequenceText
from .scans import is_paired, paired_live

_Stamp = tuple[Path, int, int]  # a file, its size and the time of its last change
_KEPT_PLANS = 8


class SequenceFolder:
    """The `.seq` files in a folder and below it. What a header names is compared with them, and never opened."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise PecosError(f"{folder} is not a folder. Give the one that holds the .seq files.")
        from_extra("pypulseq", "Reading a Pulseq file")
        self._folder, self._lock = folder, Lock()
        self._known: dict[_Stamp, tuple[set[str], str, str]] = {}  # signatures, name, digest
        self._plan = lru_cache(_KEPT_PLANS)(self._make_plan)
        self._index()

    def __call__(self, scan: Scan) -> Adapted | None:
        """The scan under its sequence; None for one that shows no sign of Pulseq and describes itself."""
        header = raw_header(scan.xml)
        identity = identify(header)
        if is_paired(header) or identity.product:
            return None
        stamp = self._match(identity)
        if stamp is None:
            if not identity.pulseq and _describes_itself(header, scan):
                note = "The header names none of the server's sequences, so the scan's own counters and k were used."
                return Adapted(scan, notes=(note,))
            wanted = f"has the signature {identity.signatures[0]}" if identity.signatures else "is named by the header"
            raise PecosError(
                f"None of the server's {len(self._known)} sequences {wanted}. Copy the .seq file that was played into "
                "its folder of sequences, and send the scan again or replay it with --seq."
            )
        try:
            with self._lock:  # pypulseq is read with the process's warnings off
                plan = self._plan(stamp)
        except PecosError as error:  # the client need not learn where the folder is
            raise PecosError(str(error).replace(str(stamp[0]), stamp[0].name)) from None
        signed = plan.files[0].signature in (*identity.signatures, *identity.names)
        how = "signature" if signed else "name alone"
        made = paired_live(plan, scan, header, certain=signed)
        return Adapted(made, notes=(f"The sequence is {printable(plan.name)}, found by its {how}.",))

    def _make_plan(self, stamp: _Stamp) -> SequencePlan:
        return plan_sequence([stamp[0]], Options())

    def _index(self) -> dict[_Stamp, tuple[set[str], str, str]]:
        """Look again, so that a new or changed file needs no restart."""
        known = {}
        for path in sorted(self._folder.rglob("*.[sS][eE][qQ]")):
            try:
                status = path.stat()
                stamp = path, status.st_size, status.st_mtime_ns
                if (entry := self._known.get(stamp)) is None:
                    file = SequenceText.read(path)
                    entry = {file.signature, file.digest}, file.name.lower(), file.digest
                known[stamp] = entry
            except (OSError, PecosError):
                continue  # being copied, or something else of that name
        self._known = known
        return known

    def _match(self, identity: Identity) -> _Stamp | None:
        known = self._index()
        hashes = set(identity.signatures or identity.names)  # a signature may stand in a field of any name
        found = [stamp for stamp, (signatures, _, _) in known.items() if signatures & hashes]
        found = [stamp for stamp in found if known[stamp][2] in hashes] or found  # an edited copy keeps its signature
        if not identity.signatures:
            found = found or [stamp for stamp in known if stamp[0].stem.lower() in identity.names]
            found = found or [stamp for stamp, (_, name, _) in known.items() if name and name in identity.names]
        if len({known[stamp][2] for stamp in found}) > 1:
            names = ", ".join(printable(path.name) for path, _, _ in found[:8])
            raise PecosError(
                f"The header fits {len(found)} different sequences: {names}. Put the file's signature or its own name "
                "into the header, or take the others out of the server's folder."
            )
        return found[0] if found else None


def _describes_itself(header: Header, scan: Scan) -> bool:
    encoding = header.encodings[0]
    if encoding.description or ((lines := encoding.limits.get("step_1")) and lines.maximum > lines.minimum):
        return True
    first = next(iter(scan.readouts), None)
    return (
        first is None or first.trajectory is not None or bool(first.head.flags & NOT_IMAGE or first.head.center_sample)
    )
