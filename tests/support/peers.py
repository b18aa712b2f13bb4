"""A tiny scan, gadgets with known behaviour, and a bare MRD peer that shares no code with the product."""

import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pecos_stream.chain import Catalog, Chain, Context, GadgetSettings, gadget
from pecos_stream.chain.runner import Step
from pecos_stream.errors import PecosError
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.mrd.readout import Flag, Readout, ReadoutHead, Scan
from pecos_stream.serve.service import AllowList, Service
from pecos_stream.serve.setup import Setup
from pecos_stream.serve.tcp import Listener

CLOSE = struct.pack("<H", 4)
WAIT_S = 60  # only a failing test waits this long
SIZE = 16
PATIENT = "Doe^Jane"


def xml(size=SIZE, extra=""):
    space = f"<matrixSize><x>{size}</x><y>{size}</y><z>1</z></matrixSize>"
    space += "<fieldOfView_mm><x>160</x><y>160</y><z>5</z></fieldOfView_mm>"
    return (
        f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        f"<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>{extra}"
        "<experimentalConditions><H1resonanceFrequency_Hz>63500000</H1resonanceFrequency_Hz></experimentalConditions>"
        f"<encoding><encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace><encodingLimits>"
        f"<kspace_encoding_step_1><minimum>0</minimum><maximum>{size - 1}</maximum><center>{size // 2}</center>"
        "</kspace_encoding_step_1></encodingLimits><trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"
    ).encode()


def truth():
    image = np.zeros((SIZE, SIZE))
    image[3:12, 5:11], image[4:6, 6:8] = 1, 2
    return image


def readouts(repetitions=1):
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(truth()))).astype(np.complex64)
    return [
        Readout(
            ReadoutHead(
                flags=int(Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION) * (line == SIZE - 1),
                center_sample=SIZE // 2,
                dwell_us=10.1,
                step_1=line,
                repetition=repetition,
            ),
            kspace[None, line],
        )
        for repetition in range(repetitions)
        for line in range(SIZE)
    ]


def scan(repetitions=1):
    return Scan(xml(), readouts(repetitions), SIZE * repetitions)


def name(text, padding=b"\0"):
    return struct.pack("<H", 1) + (text.encode() + b"\0").ljust(1024, padding)


def sized(kind, body):
    body = body.encode() if isinstance(body, str) else body
    return struct.pack("<HI", kind, len(body)) + body


def acquisition_head(samples, coils, flags=0, line=0, repetition=0, columns=0):
    head = bytearray(340)
    struct.pack_into("<HQ", head, 0, 1, flags)
    struct.pack_into("<3H", head, 34, samples, coils, coils)
    struct.pack_into("<3Hf", head, 172, samples // 2, 0, columns, 10.1)
    struct.pack_into("<9f", head, 194, *np.eye(3).ravel())
    struct.pack_into("<7H", head, 242, line, 0, 0, 0, 0, 0, repetition)
    return struct.pack("<H", 1008) + head


def acquisitions(repetitions=1):
    return [
        acquisition_head(SIZE, 1, r.head.flags, r.head.step_1, r.head.repetition) + r.data.tobytes()
        for r in readouts(repetitions)
    ]


def stream(chain="rows", repetitions=1):
    return b"".join([name(chain), sized(3, xml()), *acquisitions(repetitions), CLOSE])


@dataclass
class Reply:
    ids: list = field(default_factory=list)
    images: list = field(default_factory=list)
    texts: list = field(default_factory=list)
    bodies: dict = field(default_factory=dict)  # of the last header, response and error

    @property
    def error(self):
        """The ERR text, which must be the only one and come just before CLOSE."""
        errors = [text for text in self.texts if text.startswith("ERR")]
        assert self.ids[-1:] == [4]
        assert not errors or (errors == self.texts[-1:] and self.ids[-2] == 5)
        return errors[0] if errors else None

    def read(self, file, until=4):
        while len(tag := file.read(2)) == 2:
            (kind,) = struct.unpack("<H", tag)
            self.ids.append(kind)
            if kind == 1022:
                head = file.read(198)
                file.read(*struct.unpack("<Q", file.read(8)))
                dtype = np.dtype({1: "<u2", 2: "<i2", 5: "<f4", 7: "<c8"}[head[2]])
                x, y, z = struct.unpack_from("<3H", head, 16)
                self.images.append(np.frombuffer(file.read(x * y * z * dtype.itemsize), dtype).reshape(z * y, x))
            elif kind == 5:
                self.texts.append(file.read(*struct.unpack("<I", file.read(4))).decode().rstrip("\0\n"))
            elif kind != 4:
                layout = {3: "<I", 7: "<QQ", 8: "<Q"}[kind]
                *numbers, size = struct.unpack(layout, file.read(struct.calcsize(layout)))
                self.bodies[kind] = (*numbers, file.read(size))
            if kind in (until, 4):
                break
        return self


class Peer:
    def __init__(self, port, *messages, source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), WAIT_S, (source, 0))
        self.file = self.socket.makefile("rb")
        self.reply = Reply()
        self.send(*messages)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.file.close()
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))

    def read(self, until=4):
        return self.reply.read(self.file, until)

    def sync(self):
        """Return once the server has worked through all that was sent."""
        self.send(struct.pack("<H3Q", 6, 0, 0, 0))
        assert self.read(until=7).ids.pop() == 7


def exchange(port, *messages, half_close=False):
    with Peer(port, *messages) as peer:
        if half_close:
            peer.socket.shutdown(socket.SHUT_WR)
        return peer.read()


class Probe(Catalog):
    """Adds chains that give each frame's k-space as its image, and that a test can hold, watch or break."""

    def __init__(self):
        super().__init__()
        self.working, self.release, self.stopped = threading.Event(), threading.Event(), threading.Event()

    def named(self, name, overrides=None, *, trusted=False):
        if name not in ("rows", "held", "silent", "crash", "refuse", "large"):
            return super().named(name, overrides, trusted=trusted)

        @gadget
        def rows(readouts: Iterator[Readout], settings: GadgetSettings, context: Context) -> Iterator[Image]:
            for lines in frames(readouts):
                if name == "crash":
                    raise ZeroDivisionError("a gadget's bug")
                if name == "refuse":
                    raise PecosError("This gadget refuses.")
                if name in ("held", "silent"):
                    self._hold(context.check if name == "silent" else lambda: context.progress("holding", 0.5))
                context.warn("A doubt.")
                data = np.zeros((2048, 4096), np.complex64) if name == "large" else np.concatenate(lines)
                yield Image(ImageHead(), data[None, None])

        return Chain(name, "", (Step("rows", rows, GadgetSettings()),))

    def _hold(self, report):
        self.working.set()
        try:
            while not self.release.wait(0.01):
                report()
        finally:
            self.stopped.set()


def frames(readouts):
    lines = []
    for readout in readouts:
        lines.append(readout.data)
        if readout.head.flags & Flag.LAST_IN_SLICE:
            yield lines
            lines = []
    if lines:
        yield lines


@contextmanager
def serving(**setup):
    """The port of a server in this process, with these fields of its `Setup`."""
    service = Service(Setup(**setup))
    listener = Listener(service, "127.0.0.1", 0, AllowList())
    listener.start()
    try:
        yield listener.port
    finally:
        listener.close()
        service.stop(WAIT_S)


def command(*arguments, before=""):
    """`pecos-stream serve` without its warm-up, which takes seconds and has a test of its own."""
    code = f"{before}\nimport pecos_stream.serve.daemon as d, pecos_stream.cli as c\nd.warm_up = id\nc.main()"
    return [sys.executable, "-c", code, "serve", *map(str, arguments)]


@contextmanager
def process(*arguments, before="", line=None, stderr=subprocess.PIPE):
    """A server in a process of its own, with its `port` and the lines that it `announced`."""
    line = line or command("--port", 0, *arguments, before=before)
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=stderr, text=True) as server:
        try:
            server.announced = []
            while not (text := server.stdout.readline()).startswith("Listening"):
                assert text, server.stderr and server.stderr.read()
                server.announced.append(text.strip())
            server.port = int(text.rpartition(":")[2])
            yield server
        finally:
            server.kill()
