"""The terms one by one, for people to look at. A reconstruction needs only their combination."""

import numpy as np

from sdprecon.datasets.terms.options import options
from sdprecon.formats.sinogram import Sinogram
from sdprecon.model.measurement import Measurement, dead_lines


def held(arrays: dict[str, np.ndarray]) -> dict[str, Sinogram]:
    """Give the arrays as entries of `Dataset.terms`, or none unless the options ask for those."""
    if not options().separate:
        return {}
    return {name: _in_memory(name, values) for name, values in arrays.items()}


def _in_memory(name: str, values: np.ndarray) -> Sinogram:
    return Sinogram(name, lambda _: values.copy())


def without_attenuation(factors: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """Give factors / survival as a new array, with 0 where nothing survives."""
    return np.divide(factors, survival, out=np.zeros_like(factors), where=survival > 0)


def multiplying_terms(
    data: Measurement, terms: dict[str, Sinogram], survival: np.ndarray | None
) -> dict[str, Sinogram]:
    """Split the factors into `attenuation_factors` and the rest, which is the `normalisation`.

    The attenuation is the map's `survival`, or else what the `terms` from `input` have of it.
    """
    key = next((key for key in terms if key.startswith("attenuation")), None)
    if not options().separate or (survival is None and key is None):
        return held({"normalisation": data.factors})
    attenuation = _read_attenuation(str(key), terms, data) if survival is None else survival
    rest = Sinogram("normalisation", lambda _: without_attenuation(data.factors, attenuation))
    return {"normalisation": rest} | held({"attenuation_factors": attenuation})


def _read_attenuation(key: str, terms: dict[str, Sinogram], data: Measurement) -> np.ndarray:
    """Survival probabilities, with 0 in the dead lines, where a file may hold any value."""
    values = terms[key].block()
    if key.endswith("correction"):
        np.reciprocal(values, out=values, where=values > 0)
    values[dead_lines(data.factors)] = 0
    return values
