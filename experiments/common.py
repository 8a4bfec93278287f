"""What the experiment scripts and the benchmark share: reference fronts, indicators and tables."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxdispatch import kernels

_hypervolume, _igd = jax.jit(kernels.hypervolume), jax.jit(kernels.igd)


def read_fronts(path: Path | None) -> dict[str, np.ndarray]:
    """Reference fronts by case, from JSON of the form {"fronts": {"deed10": [[cost, emission], ...]}}."""
    fronts = json.loads(path.read_text())["fronts"] if path else {}
    return {case: np.array(front, float) for case, front in fronts.items()}


def non_dominated(points: np.ndarray) -> np.ndarray:
    points = points[np.lexsort(points.T[::-1])]
    return points[points[:, 1] < np.minimum.accumulate(np.r_[np.inf, points[:-1, 1]])]


def _padded(front: np.ndarray) -> np.ndarray:
    """NaN rows do not count, and one shape means one compilation."""
    return np.pad(front, ((0, 512 - len(front) % 512), (0, 0)), constant_values=np.nan)


def igd(front: np.ndarray, reference: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_igd(_padded(front), reference))


def hypervolume(front: np.ndarray, scale_by: np.ndarray, corner: float = 1.1) -> float:
    """With each objective scaled by the range of `scale_by`."""
    with jax.enable_x64(True):
        return float(_hypervolume(_padded((front - scale_by.min(0)) / np.ptp(scale_by, axis=0)), np.full(2, corner)))


def hypervolume_ratio(front: np.ndarray, reference: np.ndarray) -> float:
    return hypervolume(front, reference) / hypervolume(reference, reference)


def table(path: Path, rows: Sequence[dict]) -> None:
    """Write rows as CSV, and print them as Markdown."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, header)
        writer.writeheader()
        writer.writerows(rows)
    lines = [header, ["---"] * len(header), *([_cell(row.get(name, "")) for name in header] for row in rows)]
    print(f"\n{path.stem}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.1f}" if abs(value) >= 10_000 else f"{value:.7g}" if abs(value) >= 500 else f"{value:.4g}"
