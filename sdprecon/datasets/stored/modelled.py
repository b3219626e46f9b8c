"""Stores what the test of fit knows of a prepared dataset's terms, as a note in its provenance."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from sdprecon.config.schema import Config
from sdprecon.errors import InputError
from sdprecon.evaluation.fit.modelled import Modelled, sample, sample_shape
from sdprecon.formats.arrays import open_npy
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout

MODELLED = "modelled"
SAMPLES = {"survival": "sampled_survival", "scatter": "sampled_scatter"}
"""The stem of each sample's .npy file."""

_TERMS = {"survival": "attenuation_factors", "scatter": "scatter"}
_PRODUCTS = {"counts", "factors", "background"}


class _Note(BaseModel):
    format_version: Literal[1] = 1
    keys: list[str]
    samples: list[Literal["survival", "scatter"]]
    map_is_movable: bool
    map_is_cut: bool


def note_of(modelled: Modelled) -> dict[str, Any]:
    """Give the note. The caller saves the arrays that its `samples` name."""
    samples = [name for name in SAMPLES if getattr(modelled, name) is not None]
    facts = vars(modelled) | {"keys": sorted(modelled.keys), "samples": samples}
    return _Note.model_validate(facts).model_dump()


def with_stored_note(
    modelled: Modelled, config: Config, terms: dict[str, Sinogram], layout: Layout
) -> Modelled:
    """Add what a prepared dataset says to what its three arrays and any further terms gave."""
    samples: dict[str, np.ndarray]
    if MODELLED in config.provenance and config.origin:
        try:
            note = _Note.model_validate(config.provenance[MODELLED])
        except ValidationError as error:
            raise InputError(f"provenance.{MODELLED}: {error.errors()[0]['msg']}") from None
        folder, keys = config.origin.parent, frozenset(note.keys)
        samples = {n: _read(folder / f"{SAMPLES[n]}.npy", layout) for n in note.samples}
        modelled = replace(modelled, map_is_movable=note.map_is_movable, map_is_cut=note.map_is_cut)
    elif terms:  # 0.2.0 wrote no note
        keys = frozenset(terms)
        samples = {
            name: sample(terms[term].block(), layout, positive=name == "survival")
            for name, term in _TERMS.items()
            if term in terms
        }
    else:
        return modelled
    estimate = config.scatter_estimate
    return replace(
        modelled,
        keys=keys | modelled.keys - _PRODUCTS,
        survival=samples.get("survival", modelled.survival),
        scatter=samples.get("scatter", modelled.scatter),
        scatter_scale=estimate.scale if estimate else modelled.scatter_scale,
    )


def _read(path: Path, layout: Layout) -> np.ndarray:
    if (stored := open_npy(path)).shape != (shape := sample_shape(layout)):
        raise InputError(f"{path}: expected the shape {shape}")
    values = stored.read().astype(np.float32)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{path}: its values must be finite and not negative")
    return values
