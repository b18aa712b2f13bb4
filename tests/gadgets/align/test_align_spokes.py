import numpy as np
import pytest
from ovals import noisy, signal
from raw_lines import context, encoding, readout, run, said

from pecos_stream.chain import Context
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.sources.opening import open_any

N = 24
FRONT = "select locate fold buffer"
SHIFT = np.array([[0.4, 0.05, 0], [0.05, 0.25, 0], [0, 0, -0.2]])


def around(count, step):
    return np.c_[np.cos(step * np.arange(count)), np.sin(step * np.arange(count))]


def sphere(count, lowest):
    z = np.linspace(lowest, 1, count + 2)[1:-1]
    return np.c_[around(count, 2.39996) * np.sqrt(1 - z**2)[:, None], z]


WAYS = {
    "full turn": around(45, 2 * np.pi / 45),
    "half turn": around(40, np.pi / 40),
    "golden angle": around(13, 1.9416),
    "sphere": sphere(150, -1),
    "half sphere": sphere(150, 0),
}


def aligned(ways, shift, coils=1, sigma=1e-5, gains=1, off_resonance=0, radii=None, planes=(None,), **settings):
    """The frame before and after, and the true k of its samples as (x, y[, z])."""
    axes, radii = ways.shape[1], np.arange(-N, N) / 2 if radii is None else radii
    meant = radii[:, None] * ways[:, None]
    played = meant + (ways @ shift[:axes, :axes])[:, None]
    readouts = []
    for partition, kz in enumerate(planes):
        data = signal(*np.moveaxis(played, 2, 0), *(() if kz is None else (kz,)), coils=coils)
        data = noisy(data * gains * np.exp(2j * np.pi * off_resonance * radii / N), sigma, np.random.default_rng(0))
        readouts += [readout(data[:, i], meant[i] / N, step_1=i, step_2=partition) for i in range(len(ways))]
    depth = N if axes == 3 else len(planes)
    seen = context(encoding((N, N, depth), (200, 200, 200), kind="radial", limits={"step_2": (0, len(planes) - 1, 2)}))
    (before,) = run(readouts, seen, FRONT)
    (after,) = run([before], seen, "align", align=settings)
    error = np.abs(after.kspace.k[::-1][:axes].T - np.tile(played.reshape(-1, axes), (len(planes), 1))).max()
    return after is before, error, said(seen)


@pytest.mark.parametrize(("coils", "amount"), [(1, 1), (6, -1.5)])
@pytest.mark.parametrize("ways", WAYS)
def test_the_spokes_are_put_where_they_were_played(ways, coils, amount):
    _, error, notes = aligned(WAYS[ways], amount * SHIFT, coils)
    assert error < 0.03
    assert "Gradient delays move the spokes" in notes


def troubles(count):
    spoke = np.arange(count)[:, None]
    return {
        "none": {},
        "noise": {"sigma": 0.005},
        "eddy currents": {"gains": np.exp(0.2j * np.cos(np.pi * spoke / count + 1))},
        "no steady state": {"gains": 1 + np.exp(-spoke / 5)},
        "off-resonance": {"off_resonance": 0.5},
    }


@pytest.mark.parametrize("trouble", troubles(1))
@pytest.mark.parametrize("ways", ["full turn", "half turn"])
def test_other_troubles_do_not_pass_for_a_delay(ways, trouble):
    how = troubles(len(WAYS[ways]))[trouble]
    assert aligned(WAYS[ways], 0 * SHIFT, **how)[0]
    unchanged, error, _ = aligned(WAYS[ways], SHIFT, **how)
    if ways == "half turn" and trouble in ("no steady state", "off-resonance"):  # one coil cannot tell them apart
        assert unchanged or error < 0.05
    else:
        assert error < 0.05


def test_a_stack_of_stars_with_an_early_echo_is_moved_in_its_planes():
    assert aligned(WAYS["golden angle"], SHIFT, radii=np.arange(-10, N) / 2, planes=range(-2, 2))[1] < 0.03


@pytest.mark.parametrize(
    "how",
    [{"radii": np.arange(N) / 2}, {"sigma": 100}, {"gains": 0, "sigma": 0}, {"delays": False}],
    ids=["centre-out", "noise", "zeros", "switched off"],
)
def test_spokes_that_cannot_tell_are_left_alone(how):
    assert aligned(WAYS["full turn"], SHIFT, **how)[0]


@pytest.mark.parametrize("name", ["siemens_radial_4ch.h5", "marcos_radial_x3.mat"])
def test_measured_half_turns_that_no_delay_explains_are_left_alone(data, name):
    scan = open_any(data / name)
    seen = Context(parse_header(scan.xml))
    frames = run(scan.readouts, seen, f"cic prewhiten {FRONT}")
    before = said(seen, "warning")
    assert run(frames, seen, "align")[0] is frames[0]
    assert said(seen, "warning") == before
