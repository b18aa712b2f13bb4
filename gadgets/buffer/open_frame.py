"""A frame that is still being filled, and the evidence that it is complete."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter, itemgetter

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import ALSO_CALIBRATION, CONTINUED, LAST_IN_MANY, ROUND, PlacedRun
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import Flag, ReadoutHead
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import Samples

from .counters import declared_user_counters

_IMAGE_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
_TURNED = 0.1  # radians; prospective motion correction turns a slice by less
_MOST_FLAGS = 256  # in one frame; more of them mean nothing
_CENTRAL = 0.25  # a squared distance from k = 0 that is near enough
LITTLE = 1 / 8  # of the lines that the header expects


class Layout:
    """What the header lets one expect of the frames in one encoding space."""

    def __init__(self, encoding: Encoding, counters: Sequence[str], context: Context) -> None:
        self.encoding, self.grid = encoding, _grid(encoding, context)
        # The counters that vary within a frame, with the number of values that the header gives each.
        images = (*_IMAGE_COUNTERS, *declared_user_counters(encoding))
        self.inner = [name for name in ("step_1", "step_2", "average", *images) if name not in counters]
        self.inner += ["segment"] * ("segment" not in counters)
        self.place: Callable[[ReadoutHead], tuple[int, ...]] = attrgetter(*self.inner, "encoding_space")
        sizes = {name: span.size for name, span in encoding.limits.items()}
        self.sizes = {name: sizes[name] for name in self.inner if name in sizes}
        self.straight = encoding.trajectory not in ROUND
        _, ny, nz = encoding.encoded.matrix
        if nz > 1 and "step_2" in self.inner:
            self.sizes.setdefault("step_2", nz)
        # A counter that the user merged and the header does not limit may always have more to come.
        self.unbounded = any(name in self.inner and name not in sizes for name in images)
        self.full = math.prod(size for name, size in self.sizes.items() if name != "segment")
        if "step_1" not in sizes or self.unbounded:
            self.full = 0
        # Whether a frame that fills the limits is surely complete, or further averages or spokes may follow.
        listed = "average" in sizes or any(sizes.get(name, 1) > 1 for name in counters)
        self.exact = listed and encoding.trajectory in ("cartesian", "epi")
        lines = [min(n, sizes[name]) if sizes.get(name, 1) > 1 else n for name, n in (("step_1", ny), ("step_2", nz))]
        self.lines = math.prod(lines) / math.prod(max(1, factor) for factor in encoding.acceleration)
        self.pixels = min(math.prod(encoding.encoded.matrix), math.prod(encoding.recon.matrix))


@dataclass(eq=False)
class OpenFrame:
    """The readouts of one image so far."""

    key: tuple[int, ...]
    layout: Layout
    head: ReadoutHead  # of the readout nearest the centre of k-space
    latest: ReadoutHead
    readouts: list[Samples] = field(default_factory=list)
    heads: list[ReadoutHead] = field(default_factory=list)  # of the readouts
    calibration: list[Samples] | None = None  # its own calibration-only lines
    both: list[Samples] = field(default_factory=list)  # the lines that serve the image and the calibration
    places: Counter[tuple[int, ...]] = field(default_factory=Counter)  # readouts, by `Layout.place`
    lines: set[tuple[float, float]] = field(default_factory=set)  # (kz, ky) of the straight readouts
    count: int = 0
    size_bytes: int = 0
    flagged_early: bool = False
    moved: bool = False  # its readouts come from more than one place
    turned: bool = False
    table_moved: bool = False
    _flags: int = 0
    _curved: float = 0.0  # raw samples on other paths
    _distance: float = math.inf
    _nearest: Samples | None = None

    def add(self, placed: Placed) -> int:
        """Take a readout, and return the bytes that it adds."""
        head, samples = placed.head, placed.samples
        if head.position != self.latest.position:
            self.moved |= math.dist(head.position, self.latest.position) > self.layout.encoding.recon.fov_mm[2] / 2
        if head.read_dir != self.latest.read_dir and self.heads:
            first = self.heads[0].read_dir  # a writer may also reverse it for each backward line
            self.turned |= math.hypot(*np.cross(head.read_dir, first)) > _TURNED
        self.table_moved |= (
            head.table_position != self.latest.table_position
            and math.dist(head.table_position, self.latest.table_position) > 1
        )
        self.latest = head
        if not head.flags & CONTINUED:
            place = self.layout.place(head)
            self.places[place] = self.places.get(place, 0) + 1
            self.count += 1
        if not samples.data.size:
            return 0
        self.readouts.append(samples)
        self.heads.append(head)
        if head.flags & ALSO_CALIBRATION:
            self.both.append(samples)
        self.size_bytes += (size := self._survey(head, samples))
        return size

    def add_run(self, run: PlacedRun) -> int:
        """As `add`, for readouts from the same position and with the same directions as the latest."""
        self.latest = run.heads[-1]
        self.places.update(map(self.layout.place, run.heads))
        self.count += len(run)
        self.readouts += run.samples
        self.heads += run.heads
        if run.head.flags & ALSO_CALIBRATION:
            self.both += run.samples
        if run.parallel and self.layout.straight:
            lines = [(line.k[0].item(), line.k[1].item()) for line in run.samples]
            self.lines.update(lines)
            distances = [kz**2 + ky**2 for kz, ky in lines]
            nearest = distances.index(min(distances))
            size = len(run) * self._survey(run.heads[nearest], run.samples[nearest])
        elif not self.layout.straight and self._curved >= self.layout.pixels and self._distance <= _CENTRAL:
            size = len(run) * self._survey(run.head, run.samples[0])  # there is nothing more to learn
        else:
            size = sum(map(self._survey, run.heads, run.samples))
        self.size_bytes += size
        return size

    def _survey(self, head: ReadoutHead, samples: Samples) -> int:
        """Note where a readout lies, and return its bytes."""
        kz, ky, kx = samples.k
        size = 512 + samples.data.nbytes
        distance = math.inf
        if len(ky) == 1 == len(kz) and self.layout.straight:
            self.lines.add(line := (kz.item(), ky.item()))
            distance = line[0] ** 2 + line[1] ** 2
        else:
            size += kz.nbytes + ky.nbytes + kx.nbytes
            if self._curved < self.layout.pixels:
                self._curved += len(samples) if samples.weight is None else float(samples.weight.sum())
            if self._distance > _CENTRAL and (len(kz) > 1 or kz.item() ** 2 < self._distance):
                distance = float((kz * kz + ky * ky + kx * kx).min())
        if distance < self._distance:
            self.head, self._distance, self._nearest = head, distance, samples
        return size

    @property
    def coverage(self) -> float:
        """Roughly, the share of a whole image's data that is here. Other paths than lines may be sparse by design."""
        return len(self.lines) / self.layout.lines + 4 * self._curved / self.layout.pixels

    @property
    def repeats(self) -> bool:
        """Whether it may hold a readout more than once."""
        if self.lines:
            return len(self.lines) < len(self.readouts)
        return (
            len({(head.step_1, head.step_2) for head in self.heads}) < len(self.heads)
            or len(self._counts("average")) > 1
        )

    def fills_limits(self) -> bool:
        """Whether every line of every average has come, each in as many pieces as the others."""
        layout, places = self.layout, self.places
        if len(places) % layout.full or self.count != len(places) * places.get(layout.place(self.latest), 0):
            return False
        if self.coverage < 0.55 and (self.lines or len(places) < 8):  # limits that the writer left at zero
            return False
        # Segments either share out the lines or each have them all.
        return len(places) in (layout.full, layout.full * layout.sizes.get("segment", 1)) and all(
            len(self._counts(name)) == size
            for name, size in layout.sizes.items()
            if name != "segment" or not layout.straight
        )

    def may_end(self, flags: int) -> bool:
        """Whether a LAST flag can be believed. Writers also set it for each average, partition or shot."""
        layout = self.layout
        self._flags += 1
        if layout.unbounded or self._flags > _MOST_FLAGS or (self.flagged_early and not flags & LAST_IN_MANY):
            return False
        if flags & Flag.LAST_IN_AVERAGE and "average" not in layout.sizes and not flags & LAST_IN_MANY:
            return False
        shot = flags & Flag.LAST_IN_SEGMENT and self.lines and not flags & LAST_IN_MANY
        if self.coverage < (0.55 if shot else LITTLE):
            self.flagged_early = not shot
            return False
        stacked = layout.sizes.get("step_2", 1) > 1 and len(self.readouts[-1].k[0]) == 1
        for name in layout.inner:
            counts = self._counts(name)
            if name in ("step_1", "step_2"):
                # The first of a row of flags, one for each partition: the flagged one is ahead of all others.
                own = counts.pop(getattr(self.latest, name), 0)
                if name == "step_2" and stacked and own > max(counts.values(), default=0):
                    self.flagged_early = True
                    return False
            elif len(counts) < layout.sizes.get(name, 0) or (name != "segment" and len(set(counts.values())) > 1):
                return False
        return True

    def timed(self, readouts: list[Samples]) -> list[Samples]:
        """The readouts with t = 0 at the frame's sample nearest k = 0."""
        nearest = self._nearest
        if nearest is None or not nearest.dwell_s:
            return readouts
        kz, ky, kx = nearest.k
        times = nearest.time_s
        echo_s = float(times[(kz * kz + ky * ky + kx * kx).argmin()])
        if abs(echo_s) <= np.abs(np.diff(times)).max(initial=0.0):
            return readouts
        return [samples.later(-echo_s) for samples in readouts]

    def _counts(self, name: str) -> Counter[int]:
        """The readouts for each value of a counter."""
        if name not in self.layout.inner:
            return Counter()
        # One for each place, then the further readouts, which are rare.
        at = self.layout.inner.index(name)
        counts = Counter(map(itemgetter(at), self.places))
        for place, count in self.places.items() if self.count > len(self.places) else ():
            counts[place[at]] += count - 1
        return counts


def _grid(encoding: Encoding, context: Context) -> Grid:
    """Pixels enough for the encoded FOV along y and z, since whatever lies in it is in the data.

    Spokes and spirals have no readout axis, so a larger FOV counts along x too. One that is doubled all round states
    their oversampling, and counts along neither.
    """
    encoded, recon, limits = encoding.encoded, encoding.recon, context.limits
    x, y, z = recon.matrix
    ny, nz = (
        max(n, round(min(n * encoded.fov_mm[axis] / recon.fov_mm[axis], 1e9))) if encoded.matrix[axis] > 1 else n
        for axis, n in ((1, y), (2, z))
    )
    around = min(ny / y, encoded.fov_mm[0] / recon.fov_mm[0]) if encoding.trajectory in ROUND else 1
    ny, nx = (y, x) if around > 1.99 else (ny, max(x, round(x * around)))
    grid = Grid((z, y, x), (nz, ny, nx))
    for name, limit, value in (("matrix", limits.matrix, max(grid.shape)), ("voxels", limits.voxels, grid.size)):
        if value > limit:
            raise PecosError(
                f"The header asks for an image of {nx} x {ny} x {nz} pixels, and the limit `{name}` is {limit}. "
                "Check reconSpace and the encoded FOV, or raise the limit."
            )
    return grid
