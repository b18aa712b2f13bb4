"""Closed-form signals of Gaussian blobs, received through the integer CIC, and a link that can be cut."""

import select
import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np

from pecos_stream.sim.cic import CicReceiver

RATE = 16
DWELL_US = RATE / 122.88
WAIT_S = 60  # only a failing test waits this long
# Weight, centre (x, y, z) and width, in FOVs. No mirror or transpose leaves them the same.
BLOBS = [(0.4, (-0.05, 0.05, 0.0), 0.11), (0.08, (0.3, -0.2, 0.125), 0.05), (0.05, (-0.33, -0.27, -0.25), 0.05)]


def signal(kx, ky, kz=0.0):
    return sum(
        weight * np.exp(-2 * (np.pi * width) ** 2 * (kx**2 + ky**2 + kz**2) - 2j * np.pi * (kx * x + ky * y + kz * z))
        for weight, (x, y, z), width in BLOBS
    )


def truth(matrix, centre=(0, 0, 0)):
    nx, ny, nz = (*matrix, 1)[:3]
    axes = [(np.arange(n) - n // 2) / n + c for n, c in zip((nx, ny, nz), centre, strict=True)]
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij")
    image = 0.0
    for weight, (a, b, c), width in BLOBS:
        distance = (x - a) ** 2 + (y - b) ** 2 + (nz > 1) * (z - c) ** 2
        image = image + weight / width ** (2 + (nz > 1)) * np.exp(-distance / (2 * width**2))
    return image.squeeze()


def error(image, reference):
    """The relative error after the best common scale."""
    image, reference = np.ravel(image), np.ravel(reference)
    return np.linalg.norm(image * np.vdot(image, reference) / np.vdot(image, image) - reference) / np.linalg.norm(
        reference
    )


class Console:
    def __init__(self, size, oversampling, padding=0, late=0.0, noise=0.0):
        self.samples = (size + 2 * padding) * oversampling
        self.k = lambda t: (t - self.samples // 2 - late) / oversampling
        self.receiver, self.random, self.level = CicReceiver(RATE), np.random.default_rng(1), noise

    def window(self, along=lambda k: 0 * k):
        def analogue(t):
            return along(self.k(t)) + self.level * self.random.standard_normal(2 * len(t)).view(complex)

        return self.receiver.window(analogue, self.samples)

    def line(self, ky, kz=0):
        return self.window(lambda k: signal(k, ky, kz))


class Proxy:
    """Forwards to a port on loopback. Once `budget` bytes have gone one way it drops the rest and hangs up."""

    def __init__(self, port, up=(), down=()):
        self.target, self.budgets, self.cuts, self.seen = port, [list(up), list(down)], 0, bytearray()
        self.listener, self.stopped = socket.create_server(("127.0.0.1", 0)), threading.Event()
        self.endpoint = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"

    def run(self):
        while not self.stopped.is_set():
            if select.select([self.listener], [], [], 0.02)[0]:
                with self.listener.accept()[0] as near, suppress(OSError):  # noqa: SIM117
                    with socket.create_connection(("127.0.0.1", self.target)) as far:
                        self.forward([near, far])

    def forward(self, ends):
        moved = [0, 0]
        while not self.stopped.is_set():
            for end in select.select(ends, [], [], 0.02)[0]:
                way, chunk = ends.index(end), end.recv(1 << 16)
                budget = self.budgets[way]
                if budget and moved[way] + len(chunk) > budget[0]:
                    ends[1 - way].sendall(chunk[: budget.pop(0) - moved[way]])
                    self.cuts += 1
                    return
                if not chunk:
                    return
                ends[1 - way].sendall(chunk)
                moved[way] += len(chunk)
                self.seen += chunk[: max(0, (1 << 20) - len(self.seen))]


@contextmanager
def proxy(endpoint, **budgets):
    made = Proxy(int(endpoint.rpartition(":")[2]), **budgets)
    (thread := threading.Thread(target=made.run, daemon=True)).start()
    try:
        yield made
    finally:
        made.stopped.set()
        thread.join()
        made.listener.close()


@contextmanager
def zmq_server(observer=None, **options):
    from pecos_stream.chain import Catalog
    from pecos_stream.limits import Limits
    from pecos_stream.serve.service import Service
    from pecos_stream.serve.setup import Setup
    from pecos_stream.serve.zmq.server import ZmqListener

    service = Service(Setup(Catalog(), Limits(), observer=observer))
    with ZmqListener("tcp://127.0.0.1:*", service.serve, limits=Limits(), **options) as listener:
        yield listener.endpoint
