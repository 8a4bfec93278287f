import jax
import numpy as np
import pytest

from jaxdispatch import solve
from jaxdispatch.runs import programs, traces


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "trace_file", lambda request: tmp_path / traces.trace_file(request).name)
    monkeypatch.setattr(traces, "_source_digest", lambda: "this source")
    return tmp_path


def front(**settings):
    programs.programs_for.cache_clear()
    return solve("gaing6", "nsga2", evaluations=200, settings={"population": 8} | settings, bounds=False).front


@pytest.mark.slow
def test_a_saved_trace_gives_the_same_and_a_damaged_one_is_replaced(folder, monkeypatch):
    first = front()
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:2000] + bytes(100) + whole[2100:])
    np.testing.assert_array_equal(front(), first)
    assert traces.load_traces(file)
    monkeypatch.setattr(jax.export, "export", None)
    np.testing.assert_array_equal(front(), first)


@pytest.mark.slow
def test_all_that_tracing_depends_on_names_the_file(folder, monkeypatch):
    front()
    front(scale=0.9)  # a figure, which is not traced
    assert len(list(folder.iterdir())) == 1
    front(repair="pdad")
    front(mutation="none")
    assert len(list(folder.iterdir())) == 3
    names = {traces.trace_file("request")}
    with jax.default_matmul_precision("bfloat16"):
        names.add(traces.trace_file("request"))
    monkeypatch.setattr(traces, "_source_digest", lambda: "other source")
    assert len(names | {traces.trace_file("request")}) == 3
