"""The placement of real files, by a least-squares image that shares nothing with the product's solvers."""

import finufft
import numpy as np
import pytest
from raw_lines import run, said
from scipy.sparse.linalg import LinearOperator, cg

from pecos_stream.chain.context import Context
from pecos_stream.mrd.files import open_scan
from pecos_stream.mrd.header.reader import parse_header


def least_squares(frame, iterations):
    axes = [axis for axis in range(3) if frame.grid.matrix[axis] > 1]
    shape = tuple(frame.grid.matrix[axis] for axis in axes)
    angles = 2 * np.pi * frame.kspace.k[axes].astype(float) / np.array(shape)[:, None]
    plan = finufft.Plan(2, shape, eps=1e-3, isign=-1, nthreads=1, upsampfac=1.25)
    plan.setpts(*np.ascontiguousarray(angles))

    def adjoint(samples):
        return plan.execute_adjoint(samples.astype(complex)).ravel()

    normal = LinearOperator((np.prod(shape),) * 2, lambda x: adjoint(plan.execute(x.reshape(shape))), dtype=complex)
    return np.linalg.norm([cg(normal, adjoint(coil), maxiter=iterations)[0] for coil in frame.kspace.data], axis=0)


@pytest.mark.skipif(not hasattr(finufft.Plan, "execute_adjoint"), reason="needs finufft 2.5")
@pytest.mark.parametrize(
    ("name", "iterations", "floor"),
    [
        ("bruker_15slices", 1, 0.999),
        ("koma_epi", 5, 0.999),
        ("mrireco_cartesian", 1, 0.999),
        ("ocra_lowfield_x12", 1, 0.999),
        ("siemens_2echo_20ch", 1, 0.999),
        ("siemens_epi_navigators", 8, 0.999),
        ("siemens_epi_trajectory", 8, 0.999),
        ("siemens_gre_2ch", 1, 0.999),
        ("siemens_radial_4ch", 15, 0.99),
        ("siemens_radial3d_xenon", 12, 0.95),
    ],
)
def test_public_files_give_their_reference_images(data, name, iterations, floor):
    scan = open_scan(data / f"{name}.h5")
    context = Context(parse_header(scan.xml))
    frames = sorted(
        run(scan.readouts, context, prewhiten={"from_data": False}),
        key=lambda frame: (frame.head.contrast, frame.head.slice),
    )
    images = np.ravel([least_squares(frame, iterations) for frame in frames])
    assert np.corrcoef(images, np.load(data / f"{name}.ref.npy").ravel())[0, 1] > floor
    assert not said(context, "warning")
