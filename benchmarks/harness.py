"""What the benchmarks share: a server process, a client that times it, and BART."""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from threading import Thread

import numpy as np
import psutil

from pecos_stream.mrd import wire
from pecos_stream.mrd.image import Image
from pecos_stream.serve.pace import schedule


@dataclass
class Running:
    """A warm server."""

    process: psutil.Process
    port: int
    announced: list[str]  # the addresses that it printed, the TCP one last


@contextmanager
def server(*options, log=subprocess.DEVNULL):
    line = [sys.executable, "-m", "pecos_stream", "serve", "--port", "0", *map(str, options)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=log, text=True) as child:
        try:
            announced = []
            for text in child.stdout:
                announced.append(text.split()[-1])
                if text.startswith("Listening"):
                    break
            yield Running(psutil.Process(child.pid), int(announced[-1].rpartition(":")[2]), announced)
        finally:
            child.terminate()
    if child.returncode:
        sys.exit(f"The server ended with status {child.returncode}.")


def encoded(scan, chain):
    """The scan's messages, each with the second at which a scanner would send it."""
    opening = wire.encode_config_name(chain) + wire.encode_header(scan.xml)
    readouts = [(due_s, wire.encode_readout(readout)) for due_s, readout in schedule(scan.readouts)]
    return [(0.0, opening), *readouts[:-1], (readouts[-1][0], readouts[-1][1] + wire.CLOSE)]


@dataclass
class Reply:
    pixels: np.ndarray  # of the last image
    total_s: float  # from the first byte to that image
    wait_s: float  # from the last readout to that image


def exchange(port, messages, paced=False):
    """Send `encoded` messages while reading the answer. A scanner connects a moment before it starts."""
    parts, sent = messages if paced else [(0.0, b"".join(message for _, message in messages))], []

    def send():
        for due_s, message in parts:
            if due_s:
                time.sleep(max(0.0, start + 0.02 + due_s - time.perf_counter()))
            sent.append(time.perf_counter())
            link.sendall(message)

    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as file:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sender, start = Thread(target=send), time.perf_counter()
        sender.start()
        for message in wire.read_messages(file):
            if isinstance(message, Image):
                image, end = message, time.perf_counter()
                assert "PecosFallback" not in image.attributes, image.attributes["PecosFallback"]
            elif message.text.startswith("ERR"):
                raise RuntimeError(message.text)
        sender.join()
    return Reply(image.data[0], end - start, end - sent[-1])


class Bart:
    """Runs BART on arrays in a temporary folder. Writing the input and reading the output are not timed."""

    def __init__(self, **arrays):
        if not shutil.which("bart"):
            sys.exit("This benchmark needs BART. On Debian: apt-get install bart")
        self._folder = tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
        for name, array in arrays.items():  # BART's first axis is the fastest, so its shape is ours reversed
            stem = Path(self._folder.name, name)
            stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
            array.astype(np.complex64).tofile(stem.with_suffix(".cfl"))

    @classmethod
    def along_path(cls, simulation):
        """Every sample with its k, and the true phase as the sensitivity: `-t traj kspace maps`."""
        path = simulation.trajectory
        k = np.stack([np.broadcast_to(axis, path.shape) for axis in path.k], axis=-1)
        return cls(traj=k, kspace=samples(simulation)[..., None], maps=simulation.maps)

    @classmethod
    def on_grid(cls, simulation):
        """The Cartesian samples as `raw`, with zeros for the lines that were not measured, and the true `maps`."""
        (_, ny, nz), (_, ky, kz) = simulation.matrix, simulation.trajectory.k
        lines = samples(simulation)
        raw = np.zeros((len(lines), nz, ny, lines.shape[-1]), np.complex64)
        raw[:, kz[:, 0].astype(int) + nz // 2, ky[:, 0].astype(int) + ny // 2] = lines
        return cls(raw=raw, maps=simulation.maps)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._folder.cleanup()

    def run(self, *commands):
        """The magnitude of `image`, which the last command writes, and the seconds that they all took."""
        start = time.perf_counter()
        for command in commands:
            subprocess.run(["bart", *command.split()], cwd=self._folder.name, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        shape = Path(self._folder.name, "image.hdr").read_text().splitlines()[1].split()[2::-1]
        return abs(np.fromfile(Path(self._folder.name, "image.cfl"), np.complex64)).reshape(*map(int, shape)), seconds


def samples(simulation):
    """`[coil, window, sample]`, with the noise that the server gets."""
    data = np.concatenate([readout.data for readout in simulation.scan.readouts], axis=1)
    return data[:, -simulation.signal[0].size :].reshape(simulation.signal.shape)


def side_by_side(port, messages, bart, commands, rounds=7, others=()):
    """Both images and both median times, taken in turn so that a busy machine slows both alike.

    `others` are scans that take turns with `messages`.
    """
    ours, theirs, scans = [], [], cycle([messages, *others])
    for _ in range(rounds):
        ours += [exchange(port, next(scans)) for _ in range(3)]
        theirs.append(bart.run(*commands))
    times = np.median([reply.total_s for reply in ours]), np.median([seconds for _, seconds in theirs])
    return ours[0].pixels, theirs[0][0], *times


def table(*titles):
    print("\n| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
