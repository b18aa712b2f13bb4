import numpy as np
import pytest
from ovals import misfit, noisy, signal
from pecos_gadgets.fft import transform
from raw_lines import context, encoding, readout, run, said

from pecos_stream.chain import Context
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Flag
from pecos_stream.sources.opening import open_any

N = 40
FRONT = "epi_ghost select locate buffer"
CHAIN = f"{FRONT} align"


def scan():
    return context(encoding((2 * N, N, 1), (400, 200, 5), (N, N, 1), (200, 200, 5), kind="epi"))


def flat(n):
    return (n - N) / 2


def ramped(n):
    return N / 2 * np.sin((n - N + 0.5) / (2 * N) * 2.6) / np.sin(1.3)


def train(delay, phase, path=flat, coils=1, kys=range(-20, 20), shots=1, slip=0.0, sigma=1e-4, **head):
    """Lines on a flat top are flagged, and those on ramps carry their trajectory. `slip` moves each line's samples."""
    rng, readouts = np.random.default_rng(0), []
    for echo, ky in enumerate(kys):
        back, n = echo // shots % 2, np.arange(2 * N) + slip * echo % 1
        meant, played = (path(2 * N - 1 - at if back else at) for at in (n, n + delay))
        data = noisy(signal(played, ky, coils=coils) * np.exp(1j * phase * back), sigma, rng)
        trajectory = None if path is flat else np.c_[meant, np.full(2 * N, ky)] / N
        flags = Flag.REVERSE * (back and path is flat)
        readouts.append(readout(data, trajectory, step_1=ky + N // 2, flags=flags, **head))
    return readouts


@pytest.mark.parametrize(("delay", "phase"), [(0.1, 0.0), (0.0, 0.2), (-0.7, 0.5), (3.2, -1.2), (0.4, 2.4)])
@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("path", [flat, ramped])
def test_the_lines_show_their_own_delay_and_phase(path, coils, delay, phase):
    seen = scan()
    (frame,) = run(train(delay, phase, path, coils), seen, CHAIN)
    assert misfit(frame.kspace) < 0.02
    assert len({id(line.k[2]) for line in frame.kspace.readouts}) == 2
    assert "ghost was corrected" in said(seen, "info")


@pytest.mark.parametrize(
    "how",
    [
        {"kys": range(-8, 20)},
        {"kys": range(19, -21, -1)},
        {"kys": range(-20, 20, 2), "coils": 4},
        {"shots": 2},
        {"path": ramped, "slip": 0.37},
    ],
    ids=["partial Fourier", "downward", "undersampled", "two shots", "one window for all lines"],
)
def test_other_trains_are_mended_too(how):
    (frame,) = run(train(0.8, 0.3, **how), scan(), CHAIN)
    assert misfit(frame.kspace) < 0.04


@pytest.mark.parametrize(
    "how", [{}, {"coils": 4, "path": ramped}, {"sigma": 0.01}, {"sigma": 100}, {"kys": range(-20, 20, 2)}, {"shots": 4}]
)
def test_a_train_without_a_ghost_is_left_alone(how):
    frames, seen = run(train(0, 0, **how), scan(), FRONT), scan()
    assert run(frames, seen, "align")[0] is frames[0]
    assert not seen.notices


def test_slices_share_a_correction_until_one_shows_another():
    slices = [train(0.8, 0.3), train(0.8, 0.3, sigma=100, slice=1), train(-0.6, 0.1, slice=2)]
    first, empty, other = run([line for lines in slices for line in lines], scan(), CHAIN)
    np.testing.assert_array_equal(empty.kspace.k, first.kspace.k)
    assert misfit(other.kspace) < 0.02


def test_navigators_have_the_last_word():
    navigators = train(0.8, 0.3, kys=[0, 0], sigma=0)
    for line in navigators:
        line.head.flags |= Flag.PHASE_CORRECTION
    frames = run(navigators + train(1.0, 0.3), scan(), FRONT)
    assert run(frames, scan(), "align")[0] is frames[0]


def test_a_measured_scan_without_navigators_loses_its_ghost(data):
    pytest.importorskip("pypulseq")
    scan = open_any(data / "pulseq" / "epi_ramp_4ch.dat", seq=data / "pulseq" / "epi_ramp_4ch.seq")
    seen = Context(parse_header(scan.xml))
    before = run(scan.readouts, seen, FRONT)
    shares = []
    for frame in (*before, *run(before, seen, "align")):
        pixels = transform(frame).pixels[0, :, 35:95]
        shares.append(pixels[100:].mean() / pixels[36:64].mean())
    assert shares == pytest.approx([0.66, 0.04], abs=0.01)
    assert not said(seen, "warning")
