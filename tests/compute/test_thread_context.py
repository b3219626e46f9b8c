"""Worker threads keep to the limits of the code that started them."""

import pytest

from sdprecon.compute.threads import run_parts
from sdprecon.errors import InputError
from sdprecon.system.resources import memory_limit, require_memory


@pytest.mark.parametrize("greedy", range(3))
def test_the_memory_limit_holds_on_every_thread(greedy):
    def work(part):
        require_memory(2e6 if part == greedy else 1e3, "The histogram")

    with memory_limit(1e6) as needs, pytest.raises(InputError, match="The histogram needs"):
        run_parts(3, work)
    assert sorted(needs) == [1e3, 1e3, 2e6]
    run_parts(3, work)  # the pool's threads do not keep the limit
