"""What puts the anatomy where it is: the sign of k, the direction vectors and the position."""

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Reconstruction
from pecos_stream.mrd.geometry import (
    K_SIGNS,
    Directions,
    Signs,
    is_orthonormal,
    is_siemens,
    k_signs,
    mirrored,
    orthonormal,
    read_signs,
    spelt_signs,
)
from pecos_stream.mrd.header import Header
from pecos_stream.mrd.readout import ReadoutHead, Vector
from pecos_stream.recon.arrays import Array


def choose_signs(asked: Signs | None, item: Reconstruction, context: Context) -> Signs:
    """The setting, else the signs by which the field map was placed, else the header's. Says which."""
    header, of_map = context.header, item.attributes.get(K_SIGNS)
    if asked:
        if of_map not in (None, spelt_signs(asked)):
            context.warn(
                f"The field map was placed with the signs of k {of_map}, and the image with {spelt_signs(asked)}, "
                f"so the map may lie mirrored. Set field_map.k_signs={spelt_signs(asked)} too."
            )
        signs, reason = asked, "as finish.k_signs says"
    elif isinstance(of_map, str) and of_map != spelt_signs(k_signs(header)):
        signs, reason = read_signs(of_map), "as field_map.k_signs says"
    else:
        signs, reason = k_signs(header), _origin(context)
    if reason:
        context.note(f"The signs of k along read, phase and slice were taken as {spelt_signs(signs)}, {reason}.")
    return signs


def _origin(context: Context) -> str:
    header = context.header
    if K_SIGNS in header.parameters:
        return "as the source declares"
    if not is_siemens(header):
        unproven = "which is not proven for this vendor. Check the orientation once; finish.k_signs mirrors the image"
        return unproven if header.details.get("systemVendor") else ""
    if any("pulseq" in header.details.get(name, "").lower() for name in ("sequenceName", "protocolName")):
        context.warn(
            "This is a Pulseq scan without its sequence. It was oriented as the scanner would, but many Pulseq "
            "sequences run k the other way, and then lie turned by 180°. Give --seq, or set finish.k_signs=1,1,1."
        )
    return "as Siemens scanners reconstruct. finish.k_signs overrides them"


def pixels(item: Reconstruction, signs: Signs, header: Header) -> Array:
    """The FOV's pixels along the direction vectors. Pixel n // 2 stays at `position`, as on the scanner."""
    found, width = item.grid.crop(mirrored(item.pixels, signs)), item.grid.matrix[2]
    if (
        signs[0] < 0
        and width % 2 == 0
        and width == item.grid.shape[2]
        and item.head.encoding_space < len(header.encodings)
    ):
        encoding = header.encodings[item.head.encoding_space]
        if encoding.encoded.fov_mm[0] > 1.01 * encoding.recon.fov_mm[0]:
            # The first column lies just outside the model. An oversampled image does not repeat, so the far edge would
            # draw a false line there; its neighbour is the best guess.
            found[..., 0] = found[..., 1]
    return found


def directions(head: ReadoutHead, context: Context) -> Directions:
    """The readouts' direction vectors, mended where they must be."""
    given = head.read_dir, head.phase_dir, head.slice_dir
    if is_orthonormal(given):
        return given
    if any(map(any, given)):
        context.warn(
            "The readouts' direction vectors are not three perpendicular unit vectors, and were mended. "
            "Check the images' orientation."
        )
    else:
        context.note(
            "The readouts give no directions; x, y and z were assumed for readout, phase and slice, "
            "so a viewer's left and right may be wrong."
        )
    return orthonormal(given)


def position(head: ReadoutHead, context: Context) -> Vector:
    """The readouts' position, or the isocentre in place of an absurd one."""
    if all(abs(value) < 1e6 for value in head.position):
        return head.position
    context.warn("A readout's position is not plausible; the isocentre was assumed.")
    return 0.0, 0.0, 0.0
