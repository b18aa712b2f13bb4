import numpy as np
import pytest

from pecos_stream.errors import PecosError
from pecos_stream.recon.model.field import instants, segments

RNG = np.random.default_rng(0)
Y, X = np.mgrid[-1:1:30j, -1:1:31j]
FIELDS = {
    "bowl": 900 + 300 * (X**2 + 0.7 * Y**2 + 0.2 * X),
    "fat and water": np.where(X > 0, -440, 0) + RNG.uniform(-2, 2, X.shape),
    "one outlier": np.where((X == 1) & (Y == 1), 700, 30 * X * Y),
    "weak": 0.01 * (X + np.pi * Y),
}


def exact(field, time):
    return np.exp(-2j * np.pi * np.outer(time, field))


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("name", FIELDS)
def test_the_error_is_within_the_tolerance_everywhere(name, tolerance):
    field, time = FIELDS[name][None], 0.1 + RNG.permutation(np.linspace(0, 0.03, 900))
    temporal, spatial = segments(field, time, tolerance)
    assert temporal.dtype == spatial.dtype == np.complex64
    assert spatial.shape == (len(temporal), *field.shape)
    assert abs(temporal.T @ spatial.reshape(len(spatial), -1) - exact(field, time)).max() <= tolerance


@pytest.mark.parametrize("cycles", [0, 1e-3, 0.7, 12, 110, 128])
def test_instants_interpolate_every_difference_of_the_field(cycles):
    time, differences = RNG.uniform(0.1, 0.11, 300), np.linspace(-100 * cycles, 100 * cycles, 1001)
    nodes, shares = instants(np.array([50, 50 + 100 * cycles]), time)
    assert len(nodes) < 2.2 * cycles + 14
    assert np.sqrt((abs(shares.T @ exact(differences, nodes) - exact(differences, time)) ** 2).mean(1)).max() < 1e-3


def test_no_more_segments_than_a_full_decomposition_needs():
    field, time = FIELDS["bowl"][None], np.linspace(0, 0.02, 400)
    matrix = exact(field, time)
    left, strength, right = np.linalg.svd(matrix, full_matrices=False)
    needed = next(n for n in range(1, 99) if abs(left[:, :n] * strength[:n] @ right[:n] - matrix).max() <= 1e-2)
    assert len(segments(field, time, 1e-2)[0]) <= needed


@pytest.mark.parametrize(
    ("values", "time", "count"),
    [([50.0] * 4, [0, 0.1, 0.2], 1), ([0, 0, -440, -440], np.linspace(0, 0.05, 2000), 2), ([1, 2, 30, 99], [0.01], 1)],
)
def test_a_field_of_few_values_takes_as_few_segments(values, time, count):
    field = np.reshape(values, (1, 2, 2)).astype(np.float32)
    temporal, spatial = segments(field, np.array(time), 1e-4)
    assert len(temporal) == count
    np.testing.assert_allclose(temporal.T @ spatial.reshape(count, -1), exact(field, time), atol=1e-4)


@pytest.mark.parametrize(
    ("peak", "tolerance", "message"), [(1e6, 1e-2, "in Hz"), (np.nan, 1e-2, "finite"), (1, 0, "tolerance")]
)
def test_refusals(peak, tolerance, message):
    with pytest.raises(PecosError, match=message):
        segments(np.array([[[0, peak]]]), np.array([0, 0.01]), tolerance)
