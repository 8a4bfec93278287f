"""The figures of a study. An algorithm has one colour in all of them."""

import itertools
from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import label_axes, literal, new_figure, side_legend
from jaxdispatch.reports.figures import DASHED, shade_impossible, thinned
from jaxdispatch.reports.wording import objective_labels
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.scores import critical_difference, friedman, median_attainment
from jaxdispatch.results.study import StudyData, lowest_by_run

Results = Mapping[str, ResultData]  # of one case, by algorithm


def _colour(place: int) -> tuple:
    return matplotlib.colormaps["tab20"]((2 * place + place // 10) % 20)


def _labels(results: Results) -> list[str]:
    return objective_labels(next(iter(results.values())))


def _bound(results: Results, place: int) -> float | None:
    first = next(iter(results.values()))
    return (first.summary.get("bounds") or {}).get(first.objective_names[place])


def _finish(axes: Axes, results: Results) -> None:
    """For the plane of the first two objectives."""
    lines, names = list(axes.lines), [literal(name) for name in results]
    if (cost := _bound(results, 0)) is not None and (emission := _bound(results, 1)) is not None:
        lines, names = [*lines, axes.axvline(cost, **DASHED)], [*names, "proven bounds"]
        axes.axhline(emission, **DASHED)
        shade_impossible(axes, next(iter(results.values())).front_bounds, emission)
        lines, names = [*lines, axes.collections[-1]], [*names, "no schedule lies here"]  # type: ignore[list-item]
    side_legend(axes, lines, names)
    label_axes(axes, *_labels(results)[:2])


def fronts_figure(results: Results) -> Figure:
    figure, (axes,) = new_figure(right=0.8)
    for place, result in enumerate(results.values()):
        front = thinned(result.front) if result.feasible else np.zeros((0, 2))
        axes.plot(*front.T[:2], "osD^v"[place % 5], color=_colour(place), markersize=2.5)
    _finish(axes, results)
    return figure


def attainment_figure(results: Results) -> Figure:
    figure, (axes,) = new_figure(right=0.8)
    for place, result in enumerate(results.values()):
        axes.step(*median_attainment(result.fronts).T, where="post", color=_colour(place), linewidth=1.3)
    _finish(axes, results)
    return figure


def boxes_figure(study: StudyData, case: str) -> Figure:
    results = study.results[case]
    measures = {f"lowest {_labels(results)[0]}": [lowest_by_run(result)[:, 0] for result in results.values()]}
    if len(_labels(results)) > 1:
        measures |= dict(zip(("IGD", "hypervolume"), study.indicators(case), strict=True))
    figure, panels = new_figure(len(measures), 3.8, bottom=0.24, wspace=0.4)
    for axes, (label, values) in zip(panels, measures.items(), strict=True):
        drawn = axes.boxplot(
            [own[np.isfinite(own)] for own in values], patch_artist=True, medianprops={"color": "black"}
        )
        for place, box in enumerate(drawn["boxes"]):
            box.set_facecolor(_colour(place))
        axes.set_xticks(range(1, len(results) + 1), [literal(name, 14) for name in results], rotation=40, ha="right")
        label_axes(axes, "", label)
    if (bound := _bound(results, 0)) is not None:
        panels[0].axhline(bound, **DASHED)
    return figure


def convergence_figure(results: Results) -> Figure:
    labels = _labels(results)[:2]
    figure, panels = new_figure(len(labels), 3.6, right=0.84, wspace=0.38)
    for objective, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        for place, result in enumerate(results.values()):
            median = np.median(np.nan_to_num(result.history["lowest"][..., objective], nan=np.inf), 0)
            median = np.where(median < np.inf, median, np.nan)
            axes.plot(result.history["evaluations"], median, ".-", color=_colour(place), markersize=3, linewidth=1.2)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        label_axes(axes, "evaluations", f"lowest {label}")
    side_legend(panels[-1], list(panels[-1].lines), [literal(name, 18) for name in results])
    return figure


def ranks_figure(algorithms: list[str], volumes: np.ndarray) -> Figure:
    """Demsar's diagram, for hypervolumes [blocks, algorithms]. A bar joins those that do not differ significantly."""
    ranks, count = friedman(algorithms, -volumes).mean_ranks, len(algorithms)
    ordered, least = sorted(ranks, key=ranks.__getitem__), critical_difference(count, len(volumes))
    values = np.array([ranks[name] for name in ordered])
    reach = np.searchsorted(values, values + least) - 1
    groups = [(first, last) for first, last in enumerate(reach) if last > first and last > reach[:first].max(initial=0)]
    depth = len(groups) / 2 + (count + 1) // 2 + 1
    height = 0.8 + 0.3 * depth
    figure, (axes,) = new_figure(height=height, left=0.22, right=0.78, bottom=0.02, top=1 - 0.6 / height)
    for place, (name, rank) in enumerate(zip(ordered, values, strict=True)):
        is_left = place < count / 2
        level, edge = len(groups) / 2 + 1 + (place if is_left else count - 1 - place), 1 if is_left else count
        axes.plot([rank, rank, edge], [0, level, level], color=_colour(algorithms.index(name)), clip_on=False)
        axes.text(edge, level, f" {literal(name, 18)} ({rank:.2f}) ", ha="right" if is_left else "left", va="center")
    for level, (first, last) in zip(itertools.count(0.5, 0.5), groups):
        axes.plot(
            values[[first, last]] + count * np.array([-0.005, 0.005]),
            [level] * 2,
            color="black",
            linewidth=3,
            solid_capstyle="round",
            clip_on=False,
        )
    axes.set(xlim=(1, count), ylim=(depth, 0), xticks=range(1, count + 1), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set_visible(True)
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    label_axes(axes, f"mean rank; the critical difference is {least:.2f}", "")
    return figure
