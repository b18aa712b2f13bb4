"""`compare`'s estimate of the error, against the known truth."""

import re

import numpy as np
import pytest
from anatomy import degraded, load, taken_twice, to_k
from takes import noisy_take, together, true_error

from pecos_stream import sim
from pecos_stream.chain import Notice
from pecos_stream.cli import main
from pecos_stream.errors import PecosError
from pecos_stream.mrd.files import write_scan
from pecos_stream.sources.opening import open_any
from pecos_stream.studies.comparison import compare_chains
from pecos_stream.studies.comparison.dropping import drop_lines


@pytest.fixture(autouse=True)
def _no_warming(monkeypatch):
    monkeypatch.setattr("pecos_stream.studies.comparison.warm_up", lambda catalog: None)  # it only serves the times


def tissue(shape=(1, 96, 96), coils=1):
    """The k-space of a textured disc with a phase."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    image = (np.hypot(x, y) < 0.8) * (2 + np.cos(25 * np.hypot(x - 0.2, y + 0.1 * z)) * (x * y > 0)) * np.exp(1j * x)
    maps = np.array([np.exp((0.5 + 1j) * (x * np.cos(a) + y * np.sin(a))) for a in np.arange(coils) * 6.28 / coils])
    return to_k(image * maps / np.linalg.norm(maps, axis=0))


def compared(scan, chains=("fft", "default"), patterns=("scattered",), **options):
    said = []
    found = compare_chains(scan, chains, patterns, report=said.append, **options)
    return found, " ".join(f"{item.level}: {item.text}" for item in said if isinstance(item, Notice))


def assert_true(found, k, within=0.2):
    for row in (found.whole, *found.dropped):
        for trial, error in zip(row.trials, row.errors, strict=True):
            assert error.share == pytest.approx(true_error(trial.pixels, k), rel=within), (row.pattern, trial.chain)


@pytest.mark.parametrize(
    ("counter", "method"),
    [("again", "second take"), ("repetition", "next repetition"), ("average", "averages"), (None, "measured noise")],
)
def test_the_estimate_is_the_true_error(counter, method):
    k = tissue()
    scan, again = noisy_take(k, 8, 1), noisy_take(3 * k, 8, 2) if counter == "again" else None
    if counter in ("repetition", "average"):
        scan = together(scan, noisy_take(k, 8, 2, **{counter: 1}))
    found, _ = compared(scan, again=again)
    assert method in found.conclusion()
    assert [row.pattern for row in found.dropped] == ["scattered"] + ["fewer averages"] * (counter == "average")
    assert_true(found, k, 0.2 if counter is None else 0.12)


def test_the_floor_of_many_coils_is_not_taken_for_signal():
    k = tissue(coils=6)
    assert_true(compared(noisy_take(k, 8, 1), patterns=())[0], k)


def test_a_volume_loses_lines_along_both_axes_and_a_complex_chain_is_scored():
    k = tissue((12, 40, 40))
    scan = noisy_take(k, 8, 1)
    lines = [(r.head.step_1 - 20, r.head.step_2 - 6) for r in drop_lines(scan, "scattered")[0].readouts[1:]]
    assert np.array_equal(lines, sim.sampling_pattern("scattered", (40, 12), fov_mm=(40, 12)))
    assert_true(compared(scan, ["complex"])[0], k)


def test_takes_that_moved_are_not_believed():
    k = tissue()
    scan, moved = noisy_take(k, 30, 1), k * np.exp(-2j * np.pi * 2 * (np.arange(96) - 48) / 96)
    found, said = compared(together(scan, noisy_take(moved, 30, 2, repetition=1)), ["fft"], ())
    assert "repetitions differ" in said
    assert "from one take" in found.conclusion()
    assert "warning: The two takes differ" in compared(scan, ["fft"], (), again=noisy_take(moved, 30, 2))[1]


def test_neither_lines_that_draw_a_warning_nor_a_scan_of_noise_get_a_recommendation():
    found, said = compared(noisy_take(tissue(), 4, 1), ["fft"], ["scattered:0.65"])
    assert found.dropped[0].errors[0].share < found.baseline.share
    assert "aliased" in said
    assert "drew a warning" in found.conclusion()
    assert "too noisy" in compared(noisy_take(tissue(), 0.5, 1), ["fft"])[0].conclusion()


def test_a_second_file_must_be_another_take():
    scan = noisy_take(tissue(), 8, 1)
    with pytest.raises(PecosError, match="same noise"):
        compared(scan, again=scan)
    with pytest.raises(PecosError, match="same scan"):
        compared(scan, again=noisy_take(tissue((1, 32, 32)), 8, 2))


def test_what_a_chain_fills_into_a_partial_scan_is_no_error():
    found, said = compared(degraded(tissue(), 30, "partial").scan, patterns=())
    assert "62% of its lines" in said
    assert found.whole.errors[1].gain_db(found.baseline) > 2


def test_the_command_finds_the_shortest_scan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    k = tissue()
    for seed in 1, 2:
        write_scan(f"{seed}.h5", noisy_take(k, 8, seed))
    with pytest.raises(SystemExit) as end:
        main(["compare", "1.h5", "--again", "2.h5", "--shortest", "--chain", "default"])
    text = capsys.readouterr().out
    assert end.value.code == 0
    enough, too_few = re.findall(r"\| (scattered:[\d.]+)", text)
    assert f"{100 - 100 * float(enough[10:]):.0f} % shorter: default with {enough}" in text
    found, _ = compared(open_any("1.h5"), patterns=(enough, too_few))
    errors = [true_error(row.trials[1].pixels, k) / true_error(found.reference.pixels, k) for row in found.dropped]
    assert errors[0] < 1.05
    assert errors[1] > 0.95


def test_one_take_of_a_low_field_brain_tells_what_two_do(data):
    takes = load(data, "lowfield_flair")[:, :, 2:3, :116]
    first, second = taken_twice(takes).scan, taken_twice(takes[::-1]).scan
    one, two = (compared(first, ["default"], again=again)[0] for again in (None, second))
    assert one.baseline.share == pytest.approx(two.baseline.share, rel=0.1)
    assert one.dropped[0].errors[0].share == pytest.approx(two.dropped[0].errors[0].share, rel=0.1)
