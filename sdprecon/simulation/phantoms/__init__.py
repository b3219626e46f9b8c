"""Makes phantoms. The built-in ones are defined in mm, so they suit any grid."""

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.acr import acr
from sdprecon.simulation.phantoms.brain import brain
from sdprecon.simulation.phantoms.from_image import phantom_from_image
from sdprecon.simulation.phantoms.head import head
from sdprecon.simulation.phantoms.nema import nema
from sdprecon.simulation.phantoms.phantom import Phantom
from sdprecon.simulation.phantoms.torso import torso
from sdprecon.simulation.phantoms.uniform import uniform

__all__ = ["NAMES", "Phantom", "make_phantom", "phantom_from_image"]

_MAKERS = {
    "brain": brain,
    "uniform": uniform,
    "acr": acr,
    "nema": nema,
    "torso": torso,
    "head": head,
}
NAMES = tuple(_MAKERS)


def make_phantom(name: str, grid: Grid) -> Phantom:
    """Return the part of the built-in phantom `name`, one of `NAMES`, that lies on the grid.

    The phantom keeps its size in mm, so a small grid cuts it off rather than shrinking it.
    """
    if name not in _MAKERS:
        raise InputError(f"there is no phantom {name!r}; choose from {', '.join(NAMES)}")
    return _MAKERS[name](grid)
