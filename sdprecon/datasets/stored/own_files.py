"""Opens a folder for a dataset to be written to, and tells which files there are sdprecon's."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sdprecon.config.document import read_yaml
from sdprecon.datasets.stored.writing import dataset_files
from sdprecon.errors import InputError
from sdprecon.formats.folders import DATASET, PREVIEW, as_first_written, refuse_other_kinds
from sdprecon.formats.yaml_syntax import dump
from sdprecon.system.destination import Inputs, Kind, Output
from sdprecon.system.ledger import ledger_files
from sdprecon.system.locks import claimed

_BED = re.compile(r"bed[0-9]+")


@contextmanager
def dataset_output(
    folder: Path, names: Iterable[str], inputs: Iterable[Path], force: bool
) -> Iterator[Output]:
    """Let the block write a dataset into `folder`, which then appears whole or not at all.

    `names` are those of its files that are known beforehand, and are checked before the block
    runs. With `force` all the files of an earlier dataset go, except for any of the `inputs`. The
    block must write the folder's dataset.yaml last.
    """
    with claimed(folder):
        refuse_other_kinds(folder, "dataset")
        output = Output(folder, Kind("dataset", _unlisted), Inputs(inputs))
        output.reserve(list(dict.fromkeys([DATASET, *names])))
        if (folder / DATASET).exists() and not force:
            raise InputError(
                f"{folder}: holds a dataset; --force replaces it, --out names another folder"
            )
        with output.together(drop=lambda name: True):
            yield output


def _unlisted(folder: Path) -> list[str]:
    """The files of a simulated dataset whose dataset.yaml is as it was written."""
    if _BED.fullmatch(folder.resolve().name) and ledger_files(folder.resolve().parent, "dataset"):
        return []  # they belong to the dataset above
    beds = _as_dumped(folder).get("beds")
    if not isinstance(beds, list):
        return _simulated(folder)
    files = {bed: _simulated(folder / bed) for bed in map(str, beds) if _BED.fullmatch(bed)}
    if not (files and len(files) == len(beds) and all(files.values())):
        return []
    return [DATASET, *(f"{bed}/{name}" for bed in files for name in files[bed])]


def _simulated(folder: Path) -> list[str]:
    values = _as_dumped(folder)
    with suppress(LookupError, TypeError, AttributeError):
        if values["provenance"]["sdprecon"] and values["provenance"]["simulation"]:
            named = {*map(str, values["input"].values()), *values.get("tof_list", {}).values()}
            arrays = named.intersection(dataset_files(tof=True))
            rois = [f"rois/{Path(file).name}" for file in values.get("rois", {}).values()]
            return as_first_written(folder, [DATASET, PREVIEW, "truth.nii.gz", *arrays, *rois])
    return []


def _as_dumped(folder: Path) -> dict[str, Any]:
    """The values in the folder's dataset.yaml, or none if its text is not what `dump` gives."""
    with suppress(InputError, OSError):
        if (path := folder / DATASET).is_file():
            values = read_yaml(path).values
            return (
                values if dump(values).split() == path.read_text("utf-8", "replace").split() else {}
            )
    return {}
