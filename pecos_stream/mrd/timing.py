"""When an image was taken, and with which times of the sequence."""

from .header import Header
from .image import Attributes, ImageHead
from .readout import ReadoutHead

TICK_MS = 2.5  # the format leaves the time stamps' unit open; this is Siemens', which most writers follow
_TICKS_MS = {"osi2": 1.0, "philips": 1.0, "ge": 0.0}  # GE's converter stamps the time of conversion
DAY_MS = 86_400_000
_LONGEST_BEAT_MS = 10_000  # without a trigger, the physiological stamp just keeps counting
_LISTS = {"TE": "EchoTime", "TI": "InversionTime", "TR": "RepetitionTime", "flipAngle_deg": "FlipAngle"}


def tick_ms(header: Header) -> float:
    """The unit of a scan's time stamps, or 0 where they do not tell the time of the scan."""
    return _TICKS_MS.get("".join(header.details.get("systemVendor", "").lower().split()[:1]), TICK_MS)


def timing(header: Header, head: ReadoutHead | ImageHead) -> Attributes:
    """What is known of an image's times, under DICOM's keywords and in its units: ms, degrees and HHMMSS.FFFF."""
    found: Attributes = {
        keyword: f"{value:.9g}" for name, keyword in _LISTS.items() if (value := _entry(header, name, head)) > 0
    }
    trigger_ms = head.physiology_time_stamp[0] * tick_ms(header) if head.physiology_time_stamp else 0
    if 0 < trigger_ms <= _LONGEST_BEAT_MS or (trigger_ms == head.phase == 0 and _count(header, "phase") > 1):
        found["TriggerTime"] = f"{trigger_ms:.9g}"
    if 0 < (since_midnight_ms := head.time_stamp * tick_ms(header)) < DAY_MS:
        minutes, ms = divmod(since_midnight_ms, 60_000)
        found["AcquisitionTime"] = f"{minutes // 60:02.0f}{minutes % 60:02.0f}{ms / 1000:07.4f}"
    return found


def _entry(header: Header, name: str, head: ReadoutHead | ImageHead) -> float:
    """An image's entry of one of the header's lists, or 0. The format does not say which counter indexes them."""
    values = header.sequence.get(name, ())
    if name == "TE":
        # One echo time does not hold for a second echo, unless the contrasts differ in something else.
        others = header.diffusion_counter == "contrast" or len(header.sequence.get("TI", ())) > 1
        at = 0 if len(values) == 1 and others else head.contrast
    elif len(set(values)) == 1:
        at = 0
    else:
        counters = [c for c in ("contrast", "set", "phase", "repetition") if _count(header, c) == len(values)]
        if len(header.sequence.get("TE", ())) > 1 and counters[1:]:
            counters = [counter for counter in counters if counter != "contrast"]
        at = getattr(head, counters[0]) if counters else head.contrast
    return values[at] if at < len(values) else 0


def _count(header: Header, counter: str) -> int:
    span = header.encodings[0].limits.get(counter) if header.encodings else None
    return span.maximum + 1 if span else 1
