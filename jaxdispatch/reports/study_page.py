"""The report of a study: one page, and its figures as PDF, together and each alone."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from jaxdispatch.reports import study_figures
from jaxdispatch.reports.figures import figure_section, save_figure
from jaxdispatch.reports.page import write_html
from jaxdispatch.results.storage import make_folder, writing
from jaxdispatch.results.study import StudyData
from jaxdispatch.results.tables import tag


def _figures(study: StudyData, file_names: Mapping[str, str]) -> Iterator[tuple[str, str, Figure]]:
    """Each with its file's name and its caption."""
    if len(study.algorithms) > 1 and study.solved:
        volumes = [np.transpose(study.indicators(case)[1]) for case in study.solved]
        blocks, over = (volumes[0], "runs") if len(volumes) == 1 else (np.mean(volumes, 1), "cases")
        caption = (
            f"Ranks by hypervolume over the {over}. A bar joins those that Nemenyi's test at 0.05 does not tell apart"
        )
        yield "critical_difference", caption, study_figures.ranks_figure(study.algorithms, blocks)
    for case, results in study.solved.items():
        name, objectives = file_names[case], len(next(iter(results.values())).objective_names)
        if objectives > 1:
            yield f"{name}_fronts", f"{case}: the fronts of all runs together", study_figures.fronts_figure(results)
        if objectives == 2:
            caption = f"{case}: median attainment, which half of the runs reach"
            yield f"{name}_attainment", caption, study_figures.attainment_figure(results)
        yield f"{name}_boxes", f"{case}: box plots over the runs", study_figures.boxes_figure(study, case)
        caption = f"{case}: convergence, as the median over the runs"
        yield f"{name}_convergence", caption, study_figures.convergence_figure(results)


def write_study_report(study: StudyData, folder: Path, file_names: Mapping[str, str]) -> None:
    """`file_names` has one for each case."""
    results = [result for own in study.results.values() for result in own.values()]
    runs, budget = results[0].summary["runs"], max(result.summary["evaluations"] for result in results)
    what = f"{', '.join(study.algorithms)} on {', '.join(study.results)}: {runs} runs of up to {budget:,} evaluations."
    body = [tag("h1", "Study"), tag("p", what, "note"), *(tag("p", note, "alert") for note in study.comparison.notes)]
    body += [study._repr_html_()]
    make_folder(folder / "figures")
    with writing(folder / "report.pdf", binary=True) as file, PdfPages(file) as pages:
        for name, caption, figure in _figures(study, file_names):
            body.append(figure_section(name, caption, figure))
            save_figure(figure, folder / "figures" / f"{name}.pdf")
            title = figure.text(0.5, 1.03, caption.replace("$", r"\$"), ha="center")
            pages.savefig(figure, bbox_inches="tight", bbox_extra_artists=[title, *figure.axes])
    body += [tag("h2", "To repeat a part"), tag("pre", "\n".join(result.summary["repeat"] for result in results))]
    write_html(folder / "report.html", "study", body)
