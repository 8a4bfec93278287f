"""The manual's examples run, its tables are whole, and the folders keep their order."""

import ast
import graphlib
import json
import re
import runpy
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
@pytest.mark.slow
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    language, text = EXAMPLES[name]
    if "evosax" in text:
        pytest.importorskip("evosax")  # it brings some fifty packages, so the tests do not ask for it
    if language == "json":
        assert jaxdispatch.load_case(json.loads(text)).units
    else:
        exec(text, {})  # each example asserts its own result


def test_the_manual_names_every_setting_algorithm_and_export():
    algorithms, python = ((ROOT / "docs" / page).read_text("utf-8") for page in ("algorithms.md", "python.md"))
    assert [name for name in PRESETS if f"`{name}`" not in algorithms] == []
    assert [name for name, setting in SETTINGS.items() if f"`{name}`{'*' * setting.static}" not in algorithms] == []
    assert [name for name in (*jaxdispatch.__all__, *kernels.__all__) if f"`{name}" not in python] == []


def test_the_reference_is_what_the_docstrings_say():
    script = runpy.run_path(str(ROOT / "scripts" / "reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run python scripts/reference.py"


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], (
                page,
                anchor,
            )


def imports():
    """Each module's imports from the package, those inside functions and for type checkers too."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob("jaxdispatch/**/*.py")}
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    graph = {}
    for name, file in files.items():
        nodes = [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        pairs = [(f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names]
        graph[name] = {whole if whole in files else module for whole, module in pairs if module in files}
    return graph


ROOMS = [
    "schema",
    "models",
    "statement",
    "operators",
    "problems",
    "solvers",
    "proofs",
    "audit",
    "formats",
    "algorithms",
    "results",
]
ROOMS += ["runs", "reports", "api", "cli"]
STRANGERS = {"operators": {"schema", "models"}, "algorithms": {"schema", "models"}, "audit": {"problems", "proofs"}}


def test_no_imports_go_round_and_a_folder_takes_only_from_those_above_it():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    assert {file.parent.name for file in ROOT.glob("jaxdispatch/*/__init__.py")} == set(ROOMS)
    for module, imported in graph.items():
        folder, used = [*module.split("."), ""][1], {[*other.split("."), ""][1] for other in imported}
        if folder in ROOMS:
            assert not used & {*ROOMS[ROOMS.index(folder) + 1 :], *STRANGERS.get(folder, ())}, module


def test_runs_and_reports_know_no_algorithm_by_name():
    for file in [*ROOT.glob("jaxdispatch/runs/*.py"), *ROOT.glob("jaxdispatch/reports/*.py")]:
        assert not [name for name in PRESETS if f'"{name}"' in file.read_text("utf-8")], file


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`([a-z_/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert [name for name in named if not any(ROOT.glob(name)) and not any(ROOT.glob(f"jaxdispatch/**/{name}"))] == []
