"""What a session answers by itself, without a chain."""

import math
from importlib.metadata import version

from ...chain.catalog import Catalog
from ...errors import PecosError
from ...limits import Limits
from ...mrd.header import Header


def answer(query: str, catalog: Catalog) -> str:
    """The response to a QUERY."""
    match query.strip():
        case "pecos::version":
            return version("pecos-stream")
        case "pecos::chains":
            return "\n".join(catalog.names())
        case "gadgetron::version" | "gadgetron::build" | "gadgetron::info":
            return f"pecos-stream {version('pecos-stream')}"
        case "ismrmrd::version":
            return version("ismrmrd")
    return "Unknown query"


def check_header(header: Header, limits: Limits) -> None:
    """Refuse a scan whose header is already past a limit, before its data is taken in."""
    if (header.receiver_channels or 0) > limits.coils:
        raise PecosError(f"The header has {header.receiver_channels} coils, over the limit coils = {limits.coils}.")
    for encoding in header.encodings:
        matrix = encoding.recon.matrix
        size = " x ".join(map(str, matrix))
        if max(matrix) > limits.matrix:
            raise PecosError(f"The header's matrix of {size} is over the limit matrix = {limits.matrix}.")
        if math.prod(matrix) > limits.voxels:
            raise PecosError(f"The header's matrix of {size} is over the limit voxels = {limits.voxels}.")


def no_image(readouts: int, images: int) -> PecosError:
    """The error for a scan that ended well and gave nothing."""
    if readouts:
        return PecosError(
            f"The scan made no image: none of its {readouts} readouts gave one. Check that they are not all flagged "
            "as noise, calibration, navigator or dummy data."
        )
    if images:
        return PecosError(f"The scan made no image: it held {images} images and no readouts. Send the raw data.")
    return PecosError("The scan made no image: it held a header and no readouts.")
