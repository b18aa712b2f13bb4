import ismrmrd
import numpy as np
import pytest
from console_scans import DWELL_US, Console, error, signal, truth
from scipy.io import loadmat, savemat
from scipy.signal import decimate

from pecos_stream import reconstruct
from pecos_stream.consoles import open_any
from pecos_stream.errors import PecosError
from pecos_stream.mrd.files import write_scan
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Flag

pytestmark = pytest.mark.filterwarnings("ignore:.*decimated")

NX, NY, NZ, PAD, OS = 20, 16, 16, 5, 3
WIDTH = (NX + 2 * PAD) * OS
ACQUIRED = 14
SWEEP = np.array([8, 10, 12, 14, 7, 5, 3, 1, 9, 11, 13, 15, 6, 4, 2, 0])
OFFSET = np.array([0.05, -0.0625, 0.0625])  # in FOVs, along read, phase and slice
COMMON = {
    "nPoints": [NX, NY, NZ],
    "axesOrientation": [1, 2, 0],
    "fov": [8.0, 20.0, 16.0],
    "dfov": [5.0, 10.0, -10.0],
    "larmorFreq": 3.06,
    "nScans": 2,
}


def saved(tmp_path, keys):
    savemat(tmp_path / "scan.mat", keys)
    return tmp_path / "scan.mat"


def acquire(order, batch, phase=lambda repetition: 0.0, dummies=0):
    """For each batch and scan: a noise window, the dummy echoes, and the lines."""
    console = Console(NX, OS, PAD, late=2, noise=2e-4)
    lines = [(line - NY // 2, partition - NZ // 2) for partition in range(ACQUIRED) for line in order]
    return [
        [console.window()]
        + [console.line(0) for _ in range(dummies)]
        + [console.line(*k) * np.exp(1j * phase(n)) for n, k in enumerate(lines[start : start + batch])]
        for start in range(0, len(lines), batch)
        for _ in range(2)
    ]


@pytest.fixture(scope="module")
def mainstream():
    runs = acquire(SWEEP, 96, dummies=4)
    return COMMON | {
        "seqName": "RarePyPulseq",
        "data_over": np.concatenate([np.concatenate(run) for run in runs]),
        "n_readouts": [len(run) * WIDTH // OS for run in runs[::2]],
        "oversampling_factor": OS,
        "add_rd_points": PAD,
        "nNoise": 1,
        "etl": 4,
        "dummyPulses": 2,
        "sweepOrder": SWEEP,
        "partialAcquisition": ACQUIRED - NZ // 2,
        "bw_MHz": 1 / DWELL_US / OS,
    }


def stripped(order, phase):
    """What the older sequences save: no batch sizes, no oversampling factor, but the decimated lines in order."""
    runs = acquire(order, 84, phase)
    samples = np.concatenate([np.concatenate(run[1:]) for run in runs])
    rows = np.split(decimate(samples, OS, ftype="fir").reshape(-1, WIDTH // OS), np.cumsum([len(r) - 1 for r in runs]))
    rows = [block * np.exp(-1j * np.array([phase(n) for n in range(len(block))]))[:, None] for block in rows[:-1]]
    full = np.array([np.concatenate(rows[scan::2]) for scan in range(2)]).reshape(2, ACQUIRED, NY, -1)
    keys = COMMON | {"addRdPoints": PAD, "bw": 1 / DWELL_US / OS, "partialAcquisition": ACQUIRED - NZ // 2}
    return keys, samples, np.concatenate([run[0] for run in runs]), full[:, :, np.argsort(order), 7 : 7 + NX]


def ideal(centre):
    """What a perfect receiver and a zero-filled FFT would give."""
    kspace, k = nyquist()
    kspace[ACQUIRED:] = 0
    return abs(np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace * np.exp(2j * np.pi * k @ centre)))))


def check(path, sign, **geometry):
    (image,) = reconstruct(open_any(path, **geometry), "fft")
    assert error(image.data, ideal(sign * OFFSET)) < 0.015
    head = image.head
    assert head.fov_mm == (200, 160, 80)
    np.testing.assert_allclose(head.position, (-10, 10, -5), atol=1e-4)
    np.testing.assert_array_equal(
        [head.read_dir, head.phase_dir, head.slice_dir], sign * np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    )
    return image


def test_mainstream_rare_and_its_conversion(mainstream, tmp_path):
    image = check(saved(tmp_path, mainstream), 1)
    write_scan(tmp_path / "scan.mrd", open_any(tmp_path / "scan.mat"))
    np.testing.assert_array_equal(check(tmp_path / "scan.mrd", 1).data, image.data)
    with ismrmrd.File(str(tmp_path / "scan.mrd"), "r") as file:
        header, last = file["dataset"].header, file["dataset"].acquisitions[-1]
    assert header.encoding[0].encodedSpace.matrixSize.x == NX * OS
    assert header.experimentalConditions.H1resonanceFrequency_Hz == 3_060_000
    assert (last.idx.average, last.idx.kspace_encode_step_2, last.discard_pre) == (1, ACQUIRED - 1, PAD * OS)


def test_a_reversed_readout_turns_the_axis_not_the_pixels(mainstream, tmp_path):
    (image,) = reconstruct(saved(tmp_path, mainstream | {"rd_direction": -1}), "fft")
    assert error(image.data, ideal(OFFSET * (-1, 1, 1))) < 0.015
    assert image.head.read_dir == (0, -1, 0)


@pytest.mark.parametrize("name", ["Localizer", "OurOwnRare"])
def test_a_file_is_known_by_its_layout(mainstream, tmp_path, name):
    path = saved(tmp_path, mainstream | {"seqName": name, "rd_grad_amplitude": 1e-3})
    check(path, 1)
    assert ("layout of RarePyPulseq" in str(parse_header(open_any(path).xml).assumptions)) == (name != "Localizer")


def test_the_double_image_has_its_odd_and_even_echoes_as_contrasts(mainstream, tmp_path):
    runs = np.split(mainstream["data_over"], np.cumsum(np.repeat(mainstream["n_readouts"], 2) * OS)[:-1])
    runs = [run.reshape(-1, WIDTH) for run in runs]
    runs = [np.r_[run[:5], np.stack([run[5:], 0.5j * run[5:]], axis=1).reshape(-1, WIDTH)] for run in runs]
    keys = {"data_over": np.concatenate(runs).ravel(), "n_readouts": [run.size // OS for run in runs[::2]]}
    odd, even = reconstruct(saved(tmp_path, mainstream | keys | {"seqName": "RareDoubleImage"}), "fft")
    assert (odd.head.contrast, even.head.contrast) == (0, 1)
    assert error(odd.data, ideal(OFFSET)) < 0.015
    assert error(even.data, ideal(OFFSET)) < 0.015
    assert even.data.sum() / odd.data.sum() == pytest.approx(0.5, rel=0.02)


def test_the_double_shot_is_two_contrasts_with_their_times(tmp_path):
    kspace, k = nyquist()
    mask = np.linalg.norm(k / (NX, NY, NZ), axis=-1) <= 0.5
    windows = np.full((2, mask.sum() + 1, 21), 1e3 + 0j)
    windows[:, :-1, 10] = kspace[mask] * [[1.5], [0.5]]  # two scans
    keys = {"seqName": "SPDS", "mask": mask.ravel(), "deadTime": [350.0, 450.0], "data_decimated_a": windows.ravel()}
    scan = open_any(saved(tmp_path, COMMON | keys | {"data_decimated_b": -1j * windows.ravel()}))
    assert parse_header(scan.xml).sequence["TE"] == pytest.approx((0.35, 0.45))
    found = np.reshape([readout.data for readout in scan.readouts], (2, NZ, NY, NX))
    np.testing.assert_allclose(found, [kspace * mask, -1j * kspace * mask], atol=1e-7)
    assert [error(image.data, truth((NX, NY, NZ))) < 0.05 for image in reconstruct(scan, "fft")] == [True, True]
    with pytest.raises(PecosError, match="stopped early"):
        open_any(saved(tmp_path, COMMON | keys | {"data_decimated_b": windows.ravel()[:-7]}))


def test_marges_own_localizer_file_is_read_undecimated(data):
    path = data / "marge_localizer_layout.mat"
    lines = [readout for readout in open_any(path).readouts if not readout.head.flags & (Flag.NOISE | Flag.DUMMY)]
    stored = loadmat(path)
    last, oversampling = lines[-1], stored["oversampling_factor"].item()
    assert len(lines) * stored["nPoints"][0, 0] == stored["data_full"].size
    assert last.data.shape[1] == (stored["nPoints"][0, 0] + 2 * stored["add_rd_points"].item()) * oversampling
    np.testing.assert_allclose(abs(last.data[0]), abs(stored["data_over"][0, -last.data.shape[1] :]), rtol=1e-5)


def test_older_rare_in_batches_whose_sizes_are_not_saved(tmp_path):
    keys, samples, noise, full = stripped(SWEEP, lambda n: 0.0)
    keys |= {"seqName": "RARE", "overData": samples, "noiseData": noise, "etl": 4, "sweepOrder": SWEEP}
    check(saved(tmp_path, keys | {"dataFull": full}), -1)
    with pytest.raises(PecosError, match="ends of its batches"):
        open_any(saved(tmp_path, keys))


@pytest.mark.parametrize(("mode", "phase"), [(3, lambda n: np.radians(117 * n)), (4, lambda n: np.pi * (1 - n % 2))])
def test_gre_with_its_rf_phase(mode, phase, tmp_path):
    keys, samples, noise, full = stripped(np.arange(NY), phase)
    keys |= {"seqName": "GRE3D", "over_data": samples, "noise_data": noise, "data_full": full, "mode": mode}
    check(saved(tmp_path, keys), -1)


def nyquist(extra=0):
    kz, ky, kx = np.meshgrid(*(np.arange(n) - n // 2 for n in (NZ, NY, NX + extra)), indexing="ij")
    return signal(kx, ky, kz), np.stack([kx, ky, kz], axis=-1)


def test_a_file_with_only_decimated_kspace(mainstream, tmp_path):
    kspace, k = nyquist()
    keys = {key: value for key, value in mainstream.items() if key != "data_over"}
    path = saved(tmp_path, keys | {"kSpace3D": kspace * np.exp(2j * np.pi * k @ OFFSET)})
    check(path, 1)
    scan = open_any(path)
    assert "decimated" in scan.notices[0]
    assert scan.count == ACQUIRED * NY


def test_petra(tmp_path):
    angles, radius = 2 * np.pi * np.arange(90) / 90, np.arange(2.5, 12, 0.5)
    spokes = (radius[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]).reshape(-1, 2)
    k = np.concatenate([spokes, [(x, y) for x in range(-2, 3) for y in range(-2, 3) if np.hypot(x, y) < 2.5]])
    values = signal(*k.T)
    table = np.column_stack([k / (0.04, 0.06), 0 * values, values, values.real, values.imag])
    keys = {"seqName": "PETRA", "kSpaceRaw": table, "nPoints": [24, 24, 1], "fov": [4.0, 6.0, 4.0], "dfov": [2.0, 0, 0]}
    scan = open_any(saved(tmp_path, keys | {"nPPL": len(radius), "nRadialReadouts": 90, "BWSeq": 15e3}))
    assert "decimated" in scan.notices[0]
    assert error(reconstruct(scan)[0].data, truth((24, 24), (-0.05, 0, 0))) < 0.05


def test_marges_own_export_asks_for_its_geometry_and_works_with_it(tmp_path):
    kspace, path = nyquist(2 * PAD)[0].astype(np.complex64), tmp_path / "scan.h5"
    lines = []
    for number, (partition, echo) in enumerate(np.ndindex(ACQUIRED, NY)):
        line = ismrmrd.Acquisition.from_array(kspace[partition, SWEEP[echo]][None])
        line.idx.kspace_encode_step_1, line.idx.slice, line.idx.average = SWEEP[echo] + 1, partition + 1, 1
        line.idx.repetition, line.idx.contrast = number // 4 + 1, echo % 4 + 1
        line.discard_pre, line.discard_post, line.sample_time_us = PAD, PAD, 50.0
        line.position[:] = 0.01, -0.01, 0.005
        line.read_dir[2] = line.phase_dir[0] = line.slice_dir[1] = 1
        if partition == ACQUIRED - 1:
            line.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        lines.append(line)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = lines
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions><H1resonanceFrequency_Hz>1.956'
            "</H1resonanceFrequency_Hz></experimentalConditions></ismrmrdHeader>"
        )
    with pytest.raises(PecosError, match=r"--fov READ,PHASE,SLICE.*--matrix 20,16,SLICES"):
        open_any(path)
    with pytest.raises(PecosError, match="disagrees"):
        open_any(path, fov_mm=(200, 160, 80), matrix=(20, 12, 16))
    check(path, -1, fov_mm=(200, 160, 80), matrix=(NX, NY, NZ))
    assert parse_header(open_any(path, fov_mm=(200, 160, 80)).xml).frequency_hz == 1_956_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seqName": "__import__('os')"}, "is not one of.*data_over.*sweepOrder"),
        ({"data_over": np.ones(1000, complex)}, "1000 undecimated samples.*call for"),
        ({"nPoints": "[20, 16, 16]"}, "nPoints must hold numbers"),
        ({"nPoints": [20, 60000, 60000]}, "cannot be"),
        ({"fov": np.array([[1], "x"], object)}, "fov must hold numbers"),
        ({"axesOrientation": [0, 0, 1]}, "axesOrientation"),
        ({"sweepOrder": SWEEP + 1}, "lines below 16"),
        ({"dummyPulses": 0}, "n_readouts"),
        ({"bw_MHz": []}, "lacks the key bw_MHz"),
    ],
)
def test_a_file_that_does_not_add_up_is_refused(mainstream, change, message, tmp_path):
    with pytest.raises(PecosError, match=message):
        open_any(saved(tmp_path, mainstream | change))


def test_damaged_files(mainstream, tmp_path):
    whole = saved(tmp_path, mainstream).read_bytes()
    for damaged in (b"", b"not a file of numbers" * 20, whole[:100], whole[: len(whole) // 2]):
        (tmp_path / "scan.mat").write_bytes(damaged)
        with pytest.raises(PecosError, match="not a whole MATLAB file"):
            open_any(tmp_path / "scan.mat")


def marge_decimation(stream, name):
    if name != "rare":
        return decimate(stream, 5, ftype="fir").reshape(-1, 40)
    rows = decimate(stream[1:], 3, ftype="fir").reshape(-1, 160)  # MaRGE counts the windows of one scan of the two
    spectrum = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(rows, 1)), 1)[:, 40:120]
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(spectrum, 1)), 1).reshape(-1, 40)


@pytest.mark.parametrize(("name", "key"), [("rare", "data_full"), ("old_rare", "dataFull"), ("gre", "data_full")])
def test_the_cutting_agrees_with_what_marge_sorted(data, name, key):
    path = data / f"marge_{name}_layout.mat"
    readouts, stored = list(open_any(path).readouts), loadmat(path)[key]
    if name != "rare":  # these sequences take their noise windows out before they filter
        readouts = [readout for readout in readouts if not readout.head.flags & Flag.NOISE]
    rows = marge_decimation(np.concatenate([readout.data[0] for readout in readouts]).astype(complex), name)
    ours = np.zeros((*stored.shape[:3], 40), complex)
    for readout, row in zip(readouts, rows, strict=True):
        if not readout.head.flags & (Flag.NOISE | Flag.DUMMY):
            ours[readout.head.average, readout.head.step_2, readout.head.step_1] += row
    assert min(abs(ours[..., start : start + 20] - stored).max() for start in range(21)) < 1e-5 * abs(stored).max()
