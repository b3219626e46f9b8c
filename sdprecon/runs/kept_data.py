"""This module spares a resumed run the long steps of reading raw data.

The estimate of scatter is small, so every checkpoint holds it. The binned counts and their terms
can take gigabytes. They are kept only once a run saves a checkpoint before its end, which shows
that it is long or is being stopped, and they go when its results are written.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sdprecon.config.data import MeasuredInput
from sdprecon.config.document import read_yaml
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.folder import prepared_files, read_dataset_yaml, write_dataset
from sdprecon.datasets.terms.options import long_steps, reading_options
from sdprecon.errors import InputError, RunError
from sdprecon.formats.folders import DATASET
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.fingerprint import digest
from sdprecon.system.destination import Output

KEPT = "prepared"
_log = logging.getLogger(__name__)


class KeptData:
    """The prepared dataset in the folder of a run, which goes on from `saved` if that is given.

    It only stands in for the work of reading. The run still compares its settings and the content
    of the original files with the checkpoint's.
    """

    def __init__(self, output: Output, saved: Checkpoint | None) -> None:
        self._output, self._saved = output, saved
        self._unsaved: str | None = None  # the digest of a description whose data is worth keeping

    @contextmanager
    def reused(self) -> Iterator[None]:
        """Let the data that is read in this block come from what has been kept."""
        with reading_options(scatter=self._saved and self._saved.scatter, recall=self._recall):
            yield

    def _recall(self, scanner: ScannerSection | None, input: MeasuredInput) -> Dataset | None:
        if not long_steps(input):
            return None
        # A DICOM series may gain a slice without a change to any file that was read.
        series = input.attenuation_map.file if input.attenuation_map else None
        slices = sorted(series.rglob("*")) if series and series.is_dir() else []
        description = digest(scanner, input, slices)
        dataset = self._read(description)
        self._unsaved = None if dataset else description
        return dataset

    def _read(self, description: str) -> Dataset | None:
        """The kept dataset, if it is whole and is that of this description and this checkpoint."""
        folder = self._output.folder / KEPT
        if not (self._saved and self._output.wrote(f"{KEPT}/{DATASET}")):
            return None
        document = read_yaml(folder / DATASET)
        origin = document.values["provenance"]
        files = tuple(map(Path, origin["files"]))
        names = [name for name in prepared_files() if (folder / name).exists()]
        if (
            (origin["description"], origin["data"]) != (description, self._saved.identity["data"])
            or not all(map(Path.is_file, files))
            or not all(self._output.wrote(f"{KEPT}/{name}") for name in names)
        ):
            return None
        try:
            dataset = read_dataset_yaml(document)
        except InputError:  # one of its files is gone
            return None
        _log.info(f"Reading the counts and their terms from {folder}")
        return replace(dataset, files=files, provenance={})

    def keep(self, dataset: Dataset, data_digest: str) -> None:
        """Write the dataset if it took long to read and is not there yet. Failing is no error."""
        description, self._unsaved, tof = self._unsaved, None, dataset.measurement.tof
        # Factors for every TOF bin would take longer to write than to read again.
        if description is None or (tof and tof.factors):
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
