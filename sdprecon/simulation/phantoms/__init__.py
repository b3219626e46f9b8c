"""Phantoms: defined in mm, so each can be made on any grid."""

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.acr import acr
from sdprecon.simulation.phantoms.brain import brain
from sdprecon.simulation.phantoms.from_image import phantom_from_image
from sdprecon.simulation.phantoms.nema import nema
from sdprecon.simulation.phantoms.phantom import Phantom
from sdprecon.simulation.phantoms.torso import torso
from sdprecon.simulation.phantoms.uniform import uniform

__all__ = ["NAMES", "Phantom", "make_phantom", "phantom_from_image"]

_MAKERS = {"brain": brain, "uniform": uniform, "acr": acr, "nema": nema, "torso": torso}
NAMES = tuple(_MAKERS)


def make_phantom(name: str, grid: Grid) -> Phantom:
    """The part of a built-in phantom that lies on the grid."""
    if name not in _MAKERS:
        raise InputError(f"there is no phantom {name!r}; choose from {', '.join(NAMES)}")
    return _MAKERS[name](grid)
