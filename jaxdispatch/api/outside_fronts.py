"""A front from a file, as a result that `compare` can set beside ours."""

from pathlib import Path

import numpy as np

from jaxdispatch.api.answers import Result
from jaxdispatch.api.bounding import bounds_under
from jaxdispatch.formats.fronts import read_fronts
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.results.gaps import is_impossible
from jaxdispatch.results.tables import number

_MOST_NAMED = 10


def outside_result(path: Path, ours: list[Result]) -> Result:
    """For the case of `ours`. Its summary has `notes`, and the count of the `impossible` points that are left out."""
    like, lines = ours[0], _proven_lines(ours)
    runs = read_fronts(path, like.objective_names, (like.case and like.case.emission_unit) or "")
    proven = 1 + bool(like.case and like.case.has_emission)
    beyond = [is_impossible(lines, points[:, :proven]) for points in runs]
    impossible = np.concatenate([points[mask] for points, mask in zip(runs, beyond, strict=True)])
    fronts = [points[~mask][front_rows(points[~mask])] for points, mask in zip(runs, beyond, strict=True)]
    notes = [f"{path.name} is not checked: it has no schedules to test against the case."]
    if count := len(impossible):
        named = "; ".join(f"({', '.join(map(number, point))})" for point in impossible[:_MOST_NAMED])
        more = f"; and {count - _MOST_NAMED} more" * (count > _MOST_NAMED)
        notes.append(
            f"Impossible in {path.name}, below the proven bound of {like.name}, and so left out: {named}{more}."
        )
    summary = like.summary | {"algorithm": path.stem, "runs": len(runs), "evaluations": None}
    run = np.repeat(np.arange(len(runs)), [len(front) for front in fronts])
    summary |= {"notes": notes, "impossible": count}
    return Result(like.case, summary, run, np.concatenate(fronts), np.zeros(len(run)), {}, {})


def _proven_lines(ours: list[Result]) -> np.ndarray:
    lines = np.concatenate([result.front_bounds for result in ours])
    if len(lines) or ours[0].case is None:
        return lines
    return np.reshape(bounds_under(ours[0].case, ours[0].summary["settings"]).front, (-1, 3))
