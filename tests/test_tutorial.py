"""The tutorial's commands give the output that it shows."""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxdispatch.cli.app import app
from jaxdispatch.errors import Converted

DOCS = Path(__file__).parent.parent / "docs"
PAGE = (DOCS / "tutorial.md").read_text("utf-8")
NUMBER = r"\d[\d,]*\.?\d*"


def words(output):
    """Without the numbers, and the marks of a test that chance can tip."""
    return re.sub(rf"{NUMBER}|(?<=\) ) [-+=](?= )", "", output).split()


def large_numbers(output):
    """Costs, emissions and budgets. A compromise can move far along the front with the last digits."""
    numbers = [float(text.replace(",", "")) for text in re.findall(NUMBER, re.sub("best compromise.*", "", output))]
    return [number for number in numbers if number > 1000]


def test_the_tables_are_the_files():
    shown = re.findall(r"^```csv\n(.*?)^```", PAGE, re.S | re.M)
    assert shown == [(DOCS / "tutorial" / "town" / name).read_text("utf-8") for name in ("units.csv", "demand.csv")]


@pytest.mark.slow
def test_the_commands_print_what_the_page_shows(tmp_path, monkeypatch):
    shutil.copytree(DOCS / "tutorial" / "town", tmp_path / "town")
    monkeypatch.chdir(tmp_path)
    steps = re.findall(r"^\$ jaxdispatch (.*)\n((?:[^$`].*\n)+)", PAGE, re.M)
    assert len(steps) == 7
    for command, shown in steps:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
            done = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        printed = "".join(f"converted: {one.message}\n" for one in said if one.category is Converted) + done.stdout
        assert (done.exit_code, words(printed)) == (0, words(shown))
        is_random = "--runs" in command or command.startswith("compare")
        assert large_numbers(printed) == pytest.approx(large_numbers(shown), rel=0.03 if is_random else 1e-3)
