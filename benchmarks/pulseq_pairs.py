"""Measured Pulseq scans against a gridding that shares no code with the product.

python benchmarks/pulseq_pairs.py FOLDER     # each NAME.dat in it has its NAME.seq
"""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import finufft
import numpy as np
import pypulseq
import twixtools
from scipy.optimize import minimize

from pecos_stream import reconstruct


def gridded(dat: Path, size: int, images: int) -> np.ndarray:
    """`[echo, y, x]`: the root sum of squares, from pypulseq's k and twixtools' samples."""
    sequence = pypulseq.Sequence()
    sequence.read(str(dat.with_suffix(".seq")), detect_rf_use=None)
    with contextlib.redirect_stdout(io.StringIO()):
        blocks = twixtools.read_twix(str(dat), verbose=False, parse_pmu=False, parse_geometry=False)[-1]["mdb"]
    data = np.array([block.data for block in blocks if block.is_image_scan()], complex).swapaxes(0, 1)
    k = (sequence.calculate_kspace()[0][:2] * sequence.definitions["FOV"][0]).reshape(2, *data.shape[1:])
    return np.array([_one(data[:, echo::images], k[:, echo::images], size) for echo in range(images)])


def _one(data: np.ndarray, k: np.ndarray, size: int) -> np.ndarray:
    step, backward = np.gradient(k, axis=2), (k[0, :, -1] < k[0, :, 0])[:, None]
    spokes = np.abs(step[1]).max() > 0.1
    weight = np.hypot(*step) * (np.maximum(np.hypot(*k), 0.25) if spokes else 1)

    def image(delay: float = 0.0, phase: float = 0.0) -> np.ndarray:
        kx, ky = 2 * np.pi / size * (k + delay * step).reshape(2, -1)
        samples = (data * weight * np.exp(1j * phase * backward)).reshape(len(data), -1)
        return np.linalg.norm(finufft.nufft2d1(ky, kx, samples, (size, size), eps=1e-3, nthreads=1), axis=0)

    if spokes or not 0 < backward.mean() < 1:
        return image()
    # EPI: the delay, in samples, and the phase between the directions that give the sparsest image.
    start = min(((delay, 0.0) for delay in np.linspace(-1.5, 1.5, 7)), key=lambda at: image(*at).sum())
    simplex = np.array(start) + np.array([[0, 0], [0.2, 0], [0, 0.2]])
    options = {"initial_simplex": simplex, "maxfev": 30}
    return image(*minimize(lambda at: image(*at).sum(), start, method="Nelder-Mead", options=options).x)


def correlations(dat: Path, chains: tuple[str, ...]) -> dict[str, list[float]]:
    """For each chain, that of each image with the gridding's."""
    found = {chain: reconstruct(dat, chain, seq=dat.with_suffix(".seq")) for chain in chains}
    first = found[chains[0]]
    references = gridded(dat, first[0].data.shape[-1], len(first))
    return {
        chain: [np.corrcoef(a.data.ravel(), b.ravel())[0, 1] for a, b in zip(images, references, strict=True)]
        for chain, images in found.items()
    }


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Pair | Images | `fft` | `default` |\n|---|---|---|---|")
    for dat in sorted(Path(sys.argv[1]).glob("*.dat")):
        found = correlations(dat, ("fft", "default"))
        print(f"| `{dat.stem}` | {len(found['fft'])} | {min(found['fft']):.3f} | {min(found['default']):.3f} |")


if __name__ == "__main__":
    main()
