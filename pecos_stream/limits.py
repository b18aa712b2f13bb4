"""How much one scan, and one server, may ask for. Each limit is checked before the allocation it guards."""

import gc
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

MIB, GIB = 1 << 20, 1 << 30

_IDLE_BYTES = 300 * MIB  # resident in a warm server that has no scan
_IDLE_ADDRESSES = 1000 * MIB  # mapped by it: libraries, and the stacks of its threads
_SHARE = 0.8  # of the rest; the remainder is for queues, images on their way out, and the estimates' error
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_LEAST_BYTES = 64 * MIB  # enough for a slice, however tight the machine looks


def container_bytes(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, in both versions of cgroups."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(path.lstrip("/"))
            for folder in group, *group.parents:  # a container sees its own group at the top
                with suppress(OSError, ValueError):  # "max" is no limit
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@cache
def spare_bytes() -> int:
    """What scans may take of the machine's memory, or of the container's, or of what `ulimit` allows."""
    spare = [limit - _IDLE_BYTES for limit in container_bytes()]
    with suppress(AttributeError, ValueError, ImportError):  # not on every system
        spare.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - _IDLE_BYTES)
        import resource

        for kind, idle in (resource.RLIMIT_AS, _IDLE_ADDRESSES), (resource.RLIMIT_DATA, 2 * _IDLE_BYTES):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                spare.append(limit - idle)
    return max(_LEAST_BYTES, int(_SHARE * min(spare, default=8 * GIB)))


def _tell_allocator(function: str, *arguments: int) -> None:
    import ctypes

    with suppress(OSError, AttributeError, TypeError):  # glibc alone has these
        getattr(ctypes.CDLL(None), function)(*arguments)


def return_freed_memory() -> None:
    """The allocator keeps what a thread has freed for that thread, where another scan's frame cannot use it."""
    _tell_allocator("malloc_trim", 0)


def keep_small_blocks() -> None:
    """Have the allocator keep a slice's arrays for the next one. Fresh pages cost a small scan a tenth of its time."""
    _tell_allocator("mallopt", _M_MMAP_THRESHOLD, 4 * MIB)
    _tell_allocator("mallopt", _M_TRIM_THRESHOLD, 32 * MIB)


def collect_seldom() -> None:
    """Search for cycles seldom. Importing numba and SciPy makes as many objects, and so do 40,000 readouts."""
    gc.set_threshold(300_000)


def collect_leftovers(failed: bool) -> None:
    """Between scans, under `collect_seldom`. An error's traceback can hold a whole scan in a cycle."""
    if failed or gc.get_count()[0] > 10_000:
        gc.collect()


def spare_addresses() -> None:
    """Under `ulimit -v`, make the threads share one heap: each heap of their own would take 64 MiB of addresses."""
    with suppress(ImportError):
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            _tell_allocator("mallopt", _M_ARENA_MAX, 1)


@dataclass(frozen=True)
class Limits:
    """Upper bounds, all above what real scans need."""

    text_bytes: int = 16 << 20  # one header, config or text message
    message_bytes: int = 256 << 20  # one readout, waveform or image
    matrix: int = 4096  # pixels along one axis of an image
    voxels: int = 1 << 27  # pixels of one image
    coil_voxels: int = 1 << 29  # pixels of one image, times its coils
    coils: int = 256
    queued_bytes: int = 256 << 20  # read from the peer and not yet taken by the chain
    buffered_bytes: int = 8 * GIB  # samples in the open frames of one scan
    open_frames: int = 8192
    connections: int = 32
    idle_s: float = 900.0
    pixel_updates: float = 2e13  # the work that settings may ask for on one frame
    spool_bytes: int = 100 * GIB  # all the files in the spool
    grace_s: float = 60.0  # for running scans to finish once the server is told to stop
    memory_bytes: int = field(default_factory=spare_bytes)  # the frames of all scans together
    pixels_per_sample: int = 400  # of a large frame; enlarging an image 16 times along both axes gives 256
