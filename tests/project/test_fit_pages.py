"""The page on the test of fit says what the program says."""

import re
import textwrap
from pathlib import Path

from fit_cases import with_mistake

from sdprecon.evaluation.fit.checks import LIMITS
from sdprecon.evaluation.fit.diagnosis import advice, causes
from sdprecon.evaluation.fit.verdict import verdict_text

ADVICE = (Path(__file__).parents[2] / "docs" / "when-the-fit-fails.md").read_text()


def test_the_advice_has_every_cause_and_no_other():
    source = "".join(Path(module.__file__).read_text() for module in (advice, causes))
    in_source = set(re.findall(r'\bCause\(\s*"(.*?)"', source))
    table = ADVICE.partition("| The cause in the message |")[2].partition("\n\n")[0]
    assert set(re.findall(r"^\| (.*?) \|", table, re.M)) == in_source


def test_the_quoted_warning_is_the_real_one():
    (fit,) = with_mistake("views over 360 degrees", "2d", 1e6).fits([3])
    assert textwrap.indent(f"Warning: {verdict_text(fit)}\n", "    ") in ADVICE


def test_the_table_of_checks_has_every_check():
    table = ADVICE.partition("| Check |")[2].partition("\n\n")[0]
    assert set(re.findall(r"^\| `(\w+)`", table, re.M)) == set(LIMITS)
