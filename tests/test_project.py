"""The manual's examples run, its tables are whole, and the folders keep their order."""

import json
import re
from pathlib import Path

import pytest

import jaxdispatch
from jaxdispatch import kernels
from jaxdispatch.algorithms.presets import PRESETS
from jaxdispatch.algorithms.settings import SETTINGS

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    f"{page.stem}-{number}": block
    for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
    for number, block in enumerate(re.findall(r"^```(python|json)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    language, text = EXAMPLES[name]
    if language == "json":
        assert jaxdispatch.load_case(json.loads(text)).units
    else:
        exec(text, {})  # each example asserts its own result


def test_the_manual_names_every_setting_algorithm_and_export():
    algorithms, python = ((ROOT / "docs" / page).read_text("utf-8") for page in ("algorithms.md", "python.md"))
    assert [name for name in PRESETS if f"`{name}`" not in algorithms] == []
    assert [name for name, setting in SETTINGS.items() if f"`{name}`{'*' * setting.static}" not in algorithms] == []
    assert [name for name in (*jaxdispatch.__all__, *kernels.__all__) if f"`{name}" not in python] == []


def test_a_folder_imports_only_from_those_above_it():
    order = ["cases", "models", "operators", "problems", "algorithms", "analysis", "runs", "reports", "api", "cli"]
    for place, folder in enumerate(order):
        for file in (ROOT / "jaxdispatch" / folder).rglob("*.py"):
            assert not set(re.findall(r"from jaxdispatch\.(\w+)", file.read_text("utf-8"))) & set(order[place + 1 :]), (
                file
            )
