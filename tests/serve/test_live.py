import json
import subprocess
import sys
from contextlib import closing
from time import monotonic

import numpy as np
import pytest
import zmq
from console_scans import DWELL_US, WAIT_S, Console, error, truth, zmq_server
from matplotlib.image import imread

from pecos_stream.chain import Advance, Notice
from pecos_stream.cli.keys import keys
from pecos_stream.cli.watch.view import describe, render
from pecos_stream.consoles import Bridge, Layout
from pecos_stream.errors import PecosError
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.serve.live import Publisher, follow

ANY_PORT = "tcp://127.0.0.1:*"


def until(views, wanted):
    deadline = monotonic() + WAIT_S
    for view in views:
        if wanted(view):
            return view
        assert monotonic() < deadline


def test_a_viewer_follows_a_scan_and_a_latecomer_gets_its_image(tmp_path):
    console = Console(32, 2)
    layout = Layout(matrix=(32, 32), fov_mm=(100, 100), dwell_us=DWELL_US, oversampling=2, batches=16)
    runs = [np.concatenate([console.line(line) for line in range(start, start + 16)]) for start in (-16, 0)]
    keys(tmp_path)
    with (
        Publisher(ANY_PORT, tmp_path / "server") as publisher,
        zmq_server(publisher.scan) as endpoint,
        closing(follow(publisher.endpoint, tmp_path / "client")) as views,
    ):
        bridge = Bridge(layout, endpoint, chain="fft")
        bridge.add(runs[0])
        view = until(views, lambda view: view.scans and view.scans[0].readout_count == 16)
        assert (view.scans[0].state, view.pixels) == ("running", None)
        bridge.add(runs[1])
        (image,) = bridge.finish()
        view = until(views, lambda view: view.scans[0].state == "done" and view.pixels is not None)
        np.testing.assert_array_equal(view.pixels[0], image)

        line = ["watch", publisher.endpoint, "--once", "-o", tmp_path / "new.png", "--keys", tmp_path / "client"]
        output = subprocess.check_output(
            [sys.executable, "-c", "import pecos_stream.cli as c; c.main()", *line], text=True
        )
        assert "scan 1 (fft) done: 32 readouts, 1 images" in output
        assert error(imread(tmp_path / "new.png")[8::16, 8::16], truth((32, 32))) < 0.05
        with pytest.raises(PecosError, match="handshake"), closing(follow(publisher.endpoint)) as stranger:
            until(stranger, lambda view: view.connected)


def test_a_viewer_that_never_reads_holds_up_neither_the_scan_nor_other_viewers():
    with Publisher(ANY_PORT) as publisher, zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm, stalled.rcvtimeo = 1, 1000 * WAIT_S
        stalled.subscribe(b"")
        stalled.connect(publisher.endpoint)
        assert json.loads(stalled.recv_multipart()[1]) == {"image": 0, "scans": []}
        feed = publisher.scan(1, "default")
        with closing(follow(publisher.endpoint)) as views:
            for number in range(1, 17):  # more than the queues and the kernel's buffers hold
                feed.report(Image(ImageHead(), np.full((1, 1, 1024, 1024), number, np.float32), {"name": "Doe^Jane"}))
                view = until(views, lambda view, number=number: view.about.get("image") == number)
            assert (view.pixels == 16).all()
            assert "Doe" not in repr(view)


def test_a_viewer_is_not_connected_by_an_image_without_the_state():
    with zmq.Context() as context, context.socket(zmq.XPUB) as server:
        server.linger = 0
        server.bind(ANY_PORT)
        with closing(follow(server.last_endpoint.decode())) as views:
            until(views, lambda view: server.poll(0))
            server.send_multipart([b"image", b'{"image": 1, "shape": [1, 1, 1]}', bytes(4)])
            assert not until(views, lambda view: view.pixels is not None).connected
            server.send_multipart([b"state", b'{"image": 1, "scans": []}', b""])
            assert until(views, lambda view: view.connected).current


def test_a_large_volume_is_thinned_and_drawn_with_the_state():
    volume = np.zeros((1, 96, 256, 256), np.float32)
    volume[0, 48, :128] = 1
    with Publisher(ANY_PORT) as publisher, closing(follow(publisher.endpoint)) as views:
        feed = publisher.scan(7, "tv")
        feed.report(Image(ImageHead(fov_mm=(200, 200, 75)), volume))
        feed.report(Advance("art", 0.25))
        feed.report(Notice("warning", "A doubt\x1b[2J."))
        view = until(views, lambda view: view.pixels is not None and view.scans and view.scans[0].warnings)
        assert view.pixels.shape == (48, 256, 256)
        assert view.pixels[24].sum() == 128 * 256
        text = render(view, "", 80, 24)
        assert "art 25%" in text.plain
        assert "\x1b" not in text.plain
        assert {span.style.color.triplet.red for span in text.spans} >= {0, 255}
        assert len(text.plain.splitlines()) < 24
        feed.end("It broke.")
        assert "scan 7 error: It broke." in describe(until(views, lambda view: view.scans[0].state == "failed"), "")
