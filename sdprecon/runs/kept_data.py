"""This module spares a resumed run the long steps of reading raw data.

The estimate of scatter is small, so every checkpoint holds it. The binned counts and their terms
can take gigabytes. They are kept only once a run saves a checkpoint before its end, which shows
that it is long or is being stopped, and they go when its results are written.
"""

import gc
import logging
from dataclasses import replace
from pathlib import Path

from sdprecon.config.document import read_yaml
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import described
from sdprecon.datasets.preparing import long_steps
from sdprecon.datasets.sources import Selection, Source
from sdprecon.datasets.stored.reading import read_scan
from sdprecon.datasets.stored.writing import prepared_files, write_dataset
from sdprecon.errors import InputError, RunError
from sdprecon.formats.folders import DATASET
from sdprecon.model.lazy import SparseSinogram
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.fingerprint import digest
from sdprecon.system.destination import Output
from sdprecon.system.digests import LARGE_BYTES

KEPT = "prepared"
_log = logging.getLogger(__name__)


class KeptData:
    """The prepared dataset in the folder of a run, which goes on from `saved` if that is given.

    It only stands in for the work of reading. The run still compares its settings and the content
    of the original files with the checkpoint's.
    """

    def __init__(self, output: Output, saved: Checkpoint | None, threads: int) -> None:
        self._output, self._saved, self._threads = output, saved, threads
        self._unsaved: str | None = None  # the digest of a description whose data is worth keeping

    def load(self, source: Source, selection: Selection) -> Dataset:
        """Give the selection's dataset, from what has been kept as far as that goes."""
        config, scatter = source.description(selection.bed), self._saved and self._saved.scatter
        if long_steps(config):
            # A DICOM series may gain a slice without a change to any file that was read.
            series = config.input.attenuation_map.file if config.input.attenuation_map else None
            slices = sorted(series.rglob("*")) if series and series.is_dir() else []
            description = digest(config.scanner, config.input, selection, slices)
            if dataset := self._read(description):
                return source.completed(dataset, selection.bed)
            self._unsaved = description
        # A library's first import leaves cycles of frames, which hold whatever its callers held.
        if source.beds > 1:
            gc.collect()
        dataset = source.load(selection, scatter=scatter)
        if dataset.attenuation is not None and dataset.measurement.factors.nbytes >= LARGE_BYTES:
            gc.collect()
        return dataset

    def _read(self, description: str) -> Dataset | None:
        """The kept dataset, if it is whole and is that of this description and this checkpoint."""
        folder = self._output.folder / KEPT
        if not (self._saved and self._output.wrote(f"{KEPT}/{DATASET}")):
            return None
        origin = read_yaml(folder / DATASET).values["provenance"]
        files = tuple(map(Path, origin["files"]))
        names = [name for name in prepared_files() if (folder / name).exists()]
        if (
            (origin["description"], origin["data"]) != (description, self._saved.identity["data"])
            or not all(map(Path.is_file, files))
            or not all(self._output.wrote(f"{KEPT}/{name}") for name in names)
        ):
            return None
        try:
            config = described(folder)
            dataset = read_scan(config, self._threads)
        except InputError:  # one of its files is gone
            return None
        _log.info(f"Reading the counts and their terms from {folder}")
        return replace(dataset, files=files, voxel_units=bool(config.voxel_units))

    def keep(self, dataset: Dataset, data_digest: str) -> None:
        """Write the dataset if it took long to read and is not there yet. Failing is no error."""
        description, self._unsaved, tof = self._unsaved, None, dataset.measurement.tof
        # Factors for every TOF bin, or a few events' sinograms, take longer to write than to redo.
        sparse = isinstance(dataset.measurement.counts, SparseSinogram)
        if description is None or sparse or (tof and tof.factors):
            return
        files = [str(file) for file in dataset.files]
        origin = {"description": description, "data": data_digest, "files": files}
        # The images that came with the data are quick to read from their own files.
        bare = replace(
            dataset, start=None, kappa=None, truth=None, reference=None, rois={}, provenance=origin
        )
        try:
            with self._output.together():
                write_dataset(self._output.folder / KEPT, bare, prepared=True)
        except (InputError, RunError) as error:
            _log.info(f"{error}; so --resume will read the raw data again")
