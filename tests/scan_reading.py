"""Short ways to read a dataset, through the same steps as the commands."""

from pathlib import Path

from sdprecon.config.document import Document
from sdprecon.config.schema import Config, Input
from sdprecon.datasets.description import request_of
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.sources import Source


def scan_of(scanner, input, threads=1, arrays=None):
    """The scan of two validated sections."""
    given = Input.model_construct(**dict(input))
    return Scan(Config.model_construct(scanner=scanner, input=given), threads, arrays)


def dataset_from(scanner, input, threads=1, arrays=None):
    return scan_of(scanner, input, threads, arrays).dataset(next(iter(input.frames), None))


def read_dataset(path, threads=2, **options):
    document = Document.from_values({"input": {"data": Path(path)}}, "the test")
    return Source(request_of(document, "test"), threads).load(**options)
