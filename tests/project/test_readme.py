"""The README's commands, in their order, as a newcomer would type them."""

import re
import shlex
from pathlib import Path

import pytest
from support import cli

from sdprecon.config.bundled import bundled_configs
from sdprecon.datasets.description import load_request

README = Path(__file__).parents[2] / "README.md"


def commands(text):
    """The arguments of each call of sdprecon in the sh blocks, up to any pipe."""
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M):
        for part in re.split(r"\n|&&|\|", block.replace("\\\n", " ")):
            program, *arguments = shlex.split(part, comments=True) or [""]
            if Path(program).name == "sdprecon":
                yield arguments


def needs_more_than_a_2d_config(arguments):
    """A 3D config takes minutes, and the reader's own files are not at hand."""
    bundled = {Path(name).stem: name for name in bundled_configs()}
    for word in arguments:
        if config := bundled.get(Path(word).stem):
            if load_request(config).config.scanner.layout().scanner.rings > 1:
                return True
        elif word.endswith((".hs", ".hv", ".yaml")) or re.fullmatch("[A-Z_]+", word):
            return True
    return False


@pytest.mark.slow
def test_the_commands_run(tmp_path):
    found = [a for a in commands(README.read_text()) if not needs_more_than_a_2d_config(a)]
    assert found[0] == ["reconstruct", "--config", "brain_high.yaml"]
    for arguments in found:
        result = cli(*arguments, cwd=tmp_path)
        assert result.returncode == 0, (arguments, result.stderr)
        assert result.stdout.strip(), arguments
    assert (tmp_path / "runs" / "brain_high" / "preview.png").is_file()
