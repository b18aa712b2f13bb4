"""What a gadget is, what flows between gadgets, and how chains are loaded and run."""

from ..recon.model.grid import Grid
from ..recon.model.kspace import KSpace, Samples
from .catalog import Catalog
from .catalog.recipe import read_chain_text
from .context import Advance, Context, Notice
from .gadget import GadgetSettings, gadget
from .items import Frame, Placed, Reconstruction
from .runner import Chain
from .warm import warm_up

__all__ = [
    "Advance",
    "Catalog",
    "Chain",
    "Context",
    "Frame",
    "GadgetSettings",
    "Grid",
    "KSpace",
    "Notice",
    "Placed",
    "Reconstruction",
    "Samples",
    "gadget",
    "read_chain_text",
    "warm_up",
]
