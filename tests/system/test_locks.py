import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from sdprecon.errors import InputError
from sdprecon.system.locks import Busy, claimed


def test_claims_exclude_each_other_while_refusals_remove_the_folder(tmp_path):
    """Each open file has a lock of its own, so threads contend as processes do."""
    folder, inside, seen = tmp_path / "runs" / "one", [], []

    def claim(number):
        with suppress(KeyError), claimed(folder, wait=True):
            inside.append(number)
            time.sleep(0.0005)
            seen.append((len(inside), (folder / ".lock").exists()))
            inside.remove(number)
            raise KeyError

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(claim, range(300)))
    assert seen == [(1, True)] * 300
    assert not (folder / ".lock").exists()


def test_a_refusal_spares_anothers_claim_and_what_was_written(tmp_path):
    folder = tmp_path / "run"
    with pytest.raises(InputError, match="late"), claimed(folder):
        for _ in range(2):
            with pytest.raises(Busy), claimed(folder):
                pass
        (folder / "checkpoint.npz").touch()
        raise InputError("late")
    assert {path.name for path in folder.iterdir()} == {".lock", "checkpoint.npz"}
