"""The open frames of a scan, and when each of them closes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, takewhile
from operator import attrgetter

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import LAST, LAST_IN_MANY, PlacedRun, check_coils, encoding_of
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import NOT_IMAGE, ReadoutHead, calibration_only

from .bands import members, single_band_spaces
from .calibration import Calibrations
from .open_frame import LITTLE, Layout, OpenFrame

Key = tuple[int, ...]

_KEPT_BYTES = 32 << 20  # of closed frames, so that late data can still join them
_KEPT_KEYS = 4096
_LAG = 32  # repetitions after which a frame closes, however little it holds


class Frames:
    """Sorts readouts into frames, and yields each frame once it is complete."""

    def __init__(self, counters: Sequence[str], context: Context) -> None:
        self.counters = list(counters)
        self.single_band = single_band_spaces(context.header)
        self.calibrations = Calibrations(context)
        self.open: dict[Key, OpenFrame] = {}
        self.kept: dict[Key, OpenFrame] = {}  # the closed frames of the latest repetition
        self._context = context
        # Twice, so that it is a tuple even without counters.
        self._key: Callable[[ReadoutHead], Key] = attrgetter("encoding_space", *self.counters, "encoding_space")
        self._setting = attrgetter(*self.counters, "position", "read_dir", "table_position")
        self._layouts: dict[int, Layout] = {}
        self._closed: dict[Key, tuple[str, Key | None]] = {}  # what closed the recent frames, and how they began
        self._doubted: set[str] = set()  # the signs that have once closed a frame too early
        self._series: dict[Key, list[OpenFrame]] = {}  # open frames that differ only in their repetition
        self._full: OpenFrame | None = None  # fills its limits; it closes unless the next readout is its own
        self._bytes = self._kept_bytes = 0

    def take(self, placed: Placed) -> Iterator[OpenFrame]:
        """Take a readout or a marker."""
        head, flags = placed.head, placed.head.flags
        key = self._key(head)
        frame = self.open.get(key)
        if flags & NOT_IMAGE and not placed.samples.data.size:
            pass
        elif calibration_only(flags):
            if placed.samples.data.size:
                self.calibrations.add(placed)
                if frame is not None:
                    frame.calibration = self.calibrations.own(head)
        else:
            if head.encoding_space in self.single_band and placed.samples.data.size:
                self.calibrations.add(placed)
            if self._full is not None:
                full, self._full = self._full, None
                if full is not frame:
                    yield from self._close([full], "limits")
            if frame is None:
                frame = self._reopen(key, head) or self._begin(key, placed)
                yield from self._enter(frame)
            elif self._series[self._across(key)][-1] is not frame:
                self._doubted.add("repetition")  # repetitions take turns
            self._bytes += frame.add(placed)
            if frame.count >= frame.layout.full > 0 and "limits" not in self._doubted and frame.fills_limits():
                self._full = frame
        self._book()
        if flags & LAST and "flags" not in self._doubted:
            yield from self._close(self._ended(head, frame), "flags")
        if self._full is not None and self._full.layout.exact:
            yield from self._close([self._full], "limits")

    def together(self, run: PlacedRun) -> int:
        """How many at the start of a run only add to an open frame, as `cut` asks."""
        key = self._key(head := run.head)
        if calibration_only(head.flags) or head.encoding_space in self.single_band:
            return 0
        if (frame := self.open.get(key)) is None or self._full is not None:
            return 1
        if self._series[self._across(key)][-1] is not frame and "repetition" not in self._doubted:
            return 1
        full = frame.layout.full  # a frame fills its limits only at a multiple of this
        heads = islice(run.heads, full - frame.count % full - 1 if full else None)
        count = len(list(takewhile(self._setting(frame.latest).__eq__, map(self._setting, heads))))
        return count if count > 1 else int(self._setting(head) == self._setting(run.heads[1]))

    def take_run(self, run: PlacedRun) -> None:
        """Take readouts that may go `together`."""
        self._bytes += self.open[self._key(run.head)].add_run(run)
        self._book()

    def finish(self) -> Iterator[OpenFrame]:
        """Close what is left."""
        return self._close(list(self.open.values()), "end")

    def named(self, frame: OpenFrame) -> str:
        """A frame's counters in words."""
        values = zip(self.counters, frame.key[1:], strict=False)
        return ", ".join(f"{name} {value}" for name, value in values if value or name == "slice") or "the scan"

    def overlaid(self, frame: OpenFrame) -> bool:
        """Whether a frame holds several slices."""
        return frame.layout.encoding.multiband is not None and frame.head.encoding_space not in self.single_band

    def _book(self) -> None:
        if self._bytes + self.calibrations.size_bytes > self._context.limits.buffered_bytes:
            raise PecosError(
                f"The unfinished frames hold more than {self._context.limits.buffered_bytes} bytes, the limit "
                "`buffered_bytes`. Flag the last readout of each slice, give encodingLimits, or raise the limit."
            )
        self._context.memory.gathering(self._bytes + self.calibrations.size_bytes)

    def _begin(self, key: Key, placed: Placed) -> OpenFrame:
        head, limits = placed.head, self._context.limits
        if head.encoding_space not in self._layouts:
            encoding = encoding_of(head, self._context)
            self._layouts[head.encoding_space] = Layout(encoding, self.counters, self._context)
        layout, coils = self._layouts[head.encoding_space], len(placed.samples.data)
        check_coils(coils, self._context)
        if coils * layout.grid.size > limits.coil_voxels:
            raise PecosError(
                f"{coils} channels of {layout.grid.size} pixels exceed the limit `coil_voxels`, {limits.coil_voxels}. "
                "Send fewer channels, ask for a smaller matrix, or raise the limit."
            )
        return OpenFrame(key, layout, head, head, calibration=self.calibrations.own(head))

    def _reopen(self, key: Key, head: ReadoutHead) -> OpenFrame | None:
        """The closed frame that a late readout belongs to, if it is still there."""
        if key not in self._closed:
            return None
        (sign, beginning), frame = self._closed[key], self.kept.get(key)
        self._forget(key)
        if self._layouts[head.encoding_space].place(head) == beginning:
            self._context.note("Frames repeat with the same counters; each was made an image of its own.")
            return None
        self._bytes += frame.size_bytes if frame else 0
        self._doubted.add(sign)
        outcome = (
            "Such a frame is sent again with all of its data: use the later image."
            if frame is not None
            else "They form an image of their own, so neither image of such a frame has all of its data."
        )
        self._context.warn(
            f"Readouts came for a frame that had been closed by its {sign}. {outcome} "
            "Give the averages and segments in encodingLimits, and flag only a frame's last readout."
        )
        return frame

    def _across(self, key: Key) -> Key:
        """A key less its repetition."""
        return (key[0], *key[2:]) if self.counters[:1] == ["repetition"] else key

    def _enter(self, frame: OpenFrame) -> Iterator[OpenFrame]:
        """Open a frame. That ends the earlier repetitions of it, unless they have barely begun."""
        earlier = self._series.get(self._across(frame.key), [])
        if "repetition" not in self._doubted:
            stale = earlier[:-_LAG]
            ended = [other for other in earlier if other in stale or self._plausible(other)]
            yield from self._close(ended, "repetition")
        if len(self.open) >= self._context.limits.open_frames:
            raise PecosError(
                f"More than {self._context.limits.open_frames} frames are unfinished, the limit `open_frames`. "
                "Check the counters, choose fewer of them with buffer.counters, or raise the limit."
            )
        self.open[frame.key] = frame
        self._series.setdefault(self._across(frame.key), []).append(frame)

    def _plausible(self, frame: OpenFrame) -> bool:
        return frame.coverage >= (LITTLE if frame.lines else 1) or (not frame.lines and frame.count >= 8)

    def _ended(self, head: ReadoutHead, own: OpenFrame | None) -> list[OpenFrame]:
        """The frames that a LAST flag ends: its own, and those in its scope that have as many readouts."""
        if own is None and (calibration_only(head.flags) or not head.flags & LAST_IN_MANY):
            return []
        if own is not None and not own.may_end(head.flags):
            return []
        scope = [
            frame
            for frame in self.open.values()
            if frame.latest.repetition == head.repetition
            and (head.flags & LAST_IN_MANY or frame.latest.slice == head.slice)
        ]
        count = own.count if own else max((frame.count for frame in scope), default=0)
        return [frame for frame in scope if frame is own or (frame.count == count and frame.may_end(head.flags))]

    def _close(self, frames: Iterable[OpenFrame], sign: str) -> Iterator[OpenFrame]:
        for frame in sorted(frames, key=attrgetter("key")):
            if frame is self._full:
                self._full = None
            if sign in ("flags", "limits") and self._awaits_calibration(frame):
                continue
            del self.open[frame.key]
            series = self._series[self._across(frame.key)]
            series.remove(frame)
            if not series:
                del self._series[self._across(frame.key)]
            self._bytes -= frame.size_bytes
            self._context.memory.gathering(self._bytes + self.calibrations.size_bytes)
            # Pieces of one shot may share their counters, so one place alone does not tell a new beginning.
            telling = len(frame.places) > 1 or sign == "flags"
            self._closed[frame.key] = (sign, next(iter(frame.places), None) if telling else None)
            if len(self._closed) > _KEPT_KEYS:
                self._forget(next(iter(self._closed)))
            yield frame
            self._keep(frame)

    def _awaits_calibration(self, frame: OpenFrame) -> bool:
        encoding = frame.layout.encoding
        if self.overlaid(frame):
            return not members(frame.head, self.calibrations.heads(), encoding)
        separate = encoding.calibration_mode == "separate" and max(encoding.acceleration) > 1
        return separate and not self.calibrations.covers(frame.head)

    def _keep(self, frame: OpenFrame) -> None:
        while self.kept:
            oldest = next(iter(self.kept.values()))
            # If repetitions take turns shot by shot, it shows within the first few.
            on_trial = len(self._closed) <= 8 and oldest.coverage < 0.55
            if self._kept_bytes <= _KEPT_BYTES and (on_trial or oldest.latest.repetition == frame.latest.repetition):
                break
            self._kept_bytes -= self.kept.pop(oldest.key).size_bytes
        self.kept[frame.key] = frame
        self._kept_bytes += frame.size_bytes

    def _forget(self, key: Key) -> None:
        del self._closed[key]
        if key in self.kept:
            self._kept_bytes -= self.kept.pop(key).size_bytes
