"""Work stops at its next checkpoint, wherever it runs, and a crash names its gadget."""

from collections.abc import Iterator

import finufft
import numpy as np
import pytest
from toy_gadgets import HEADER, readout, total

from pecos_stream.chain import Catalog, Chain, Context, GadgetSettings, gadget
from pecos_stream.chain.runner import Step
from pecos_stream.errors import Cancelled, crash_text
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.mrd.readout import Readout
from pecos_stream.recon.kernels.cores import checkpoint, cores, share_out, stoppable
from pecos_stream.recon.model.encoding import ScatteredEncoding
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples


@gadget
def plain(readouts: Iterator[Readout], settings: GadgetSettings) -> Iterator[Image]:
    for each in readouts:
        yield Image(ImageHead(), each.data.real.reshape(1, 1, 1, 1))


@pytest.mark.parametrize("place", ["caller", "feeder", "job"])
def test_mathematics_that_has_no_context_stops_when_the_client_leaves(place):
    context, pieces = Context(HEADER), []

    def long(item, progress=None):
        share_out(lambda start, stop: (pieces.append(start), context.cancelled.set()), 1000, 1 << 40)
        return item

    @gadget
    def slow(readouts: Iterator[Readout], settings: GadgetSettings, context: Context) -> Iterator[Readout]:
        yield from context.map("slow", long, readouts) if place == "job" else map(long, readouts)

    steps = Step("slow", slow, GadgetSettings()), Step("last", total if place == "feeder" else plain, GadgetSettings())
    with pytest.raises(Cancelled):
        list(Chain("", "", steps).run([readout(1)], context))
    assert 1 <= len(pieces) <= cores()
    checkpoint()  # and the caller's own work goes on


def test_an_inner_check_adds_to_the_outer_one():
    heard = []
    with stoppable(lambda: heard.append("scan")):
        with stoppable(lambda: heard.append("deadline")):
            checkpoint()
        checkpoint()
    assert heard == ["scan", "deadline", "scan"]


def test_a_crash_names_the_gadget_that_raised_it_and_not_those_after_it(toys):
    chain = Catalog([toys]).from_text("".join(f'[[gadget]]\nname = "{n}"\n' for n in ("gain", "total", "negate")))
    with pytest.raises(ValueError, match="negative") as raised:
        list(chain.run([readout(-1)], Context(HEADER)))
    assert crash_text(raised.value) == "Internal error: ValueError: negative (in gadget 'total')"
    with pytest.raises(ZeroDivisionError) as raised:
        list(chain.run((readout(1 / 0) for _ in "x"), Context(HEADER)))
    assert "gadget" not in crash_text(raised.value)


def test_a_library_that_runs_out_of_memory_is_no_crash(monkeypatch):
    def exhausted(*arguments, **options):
        finufft._interfaces.err_handler(11)

    monkeypatch.setattr(finufft, "Plan", exhausted)
    k = np.random.default_rng(0).uniform(-4, 4, (2, 200)).astype(np.float32)
    kspace = KSpace((Samples(np.ones((1, 200), np.complex64), (np.zeros(1, np.float32), *k)),))
    with pytest.raises(MemoryError):
        ScatteredEncoding(kspace, Grid((1, 8, 8), (1, 8, 8))).forward(np.ones((1, 1, 8, 8), np.complex64))
