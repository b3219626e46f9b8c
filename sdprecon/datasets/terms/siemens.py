"""The terms that come from Siemens' sinograms and norm files."""

from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.components import check_components, component_efficiencies
from sdprecon.datasets.axes import siemens_file
from sdprecon.errors import naming
from sdprecon.formats.siemens.norm import read_components
from sdprecon.formats.siemens.sinogram import data_types, open_sinogram
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout

_TYPES = {"counts": "prompts", "delayeds": "randoms", "randoms": "randoms"}


def siemens_terms(input: MeasuredInput, layout: Layout, threads: int) -> dict[str, Sinogram]:
    """Open the terms of `input` that name Siemens files, by their keys.

    A sinogram of counts brings its own delayeds, unless `input` has randoms or delayeds.
    """
    terms = {}
    for key, wanted in _TYPES.items():
        if raw := siemens_file(key, getattr(input, key), "sinogram"):
            name = f"{key}: {raw.header.path}"
            with naming(key):
                terms[key] = open_sinogram(raw, wanted, layout, name)
                if (
                    key == "counts"
                    and not input.has_randoms
                    and "randoms" in data_types(raw.header)
                ):
                    terms["delayeds"] = open_sinogram(raw, "randoms", layout, name)
    if norm := siemens_file("normalisation", input.normalisation, "norm"):
        name = f"normalisation: {norm.header.path}"
        with naming("normalisation"):
            parts = read_components(norm)
        with naming(name):
            check_components(parts, layout)
        terms["normalisation"] = Sinogram(
            name, lambda _: component_efficiencies(parts, layout, threads), 1, norm.files()
        )
    return terms
