"""report.html: one file with nothing to fetch. All but its explorer can be read without scripts."""

import io
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from jaxdispatch.reports.explorer import explorer
from jaxdispatch.reports.figures import draw, figures_of
from jaxdispatch.reports.prices import price_lines
from jaxdispatch.reports.proofs import gap_lines
from jaxdispatch.reports.wording import alert_lines, detail_lines, headline, highlight_table
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.storage import writing
from jaxdispatch.results.tables import html_table, number, tag

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff }
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin: 2.2rem 0 .5rem }
.note { color: #55626f; margin-top: .2rem } .alert { background: #fdf0e6; padding: .6rem 1rem }
svg { width: 100%; height: auto } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #dde3e9; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
pre { background: #f3f5f7; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere }
#explorer text { font-size: 13px; fill: #1c2733 }
#points { cursor: crosshair } #stack path { shape-rendering: crispEdges }
.control, #facts { display: flex; flex-wrap: wrap; gap: .5rem 1rem; align-items: center } [hidden] { display: none }
.control > label { width: 7rem } input[type=range] { flex: 1 } #price-number { width: 6rem }
input, button, select { font: inherit } #facts { gap: .5rem 2.5rem }
dt { color: #55626f } dd { margin: 0; font-size: 1.2rem }
@media print { h2 { break-after: avoid } svg { break-inside: avoid } }
"""


def write_page(result: ResultData, path: Path) -> None:
    case, summary = result.case, result.summary
    what = f"A {case.kind} case of {len(case.units)} units" if case else "Your own problem"
    notes = (case.source, *(case.notes or ())) if case else ()
    body = [
        tag("h1", result.name),
        tag("p", f"{what}, by {headline(result)}.", "note"),
    ]
    body += [tag("p", line, "alert") for line in alert_lines(result)]
    if result.feasible:
        body.append(html_table(*highlight_table(result)))
        body += [tag("p", line) for line in gap_lines(result) + detail_lines(result) + price_lines(result)]
        body += [explorer(result)] if case else []
    body += [figure_section(name, caption, make()) for name, (caption, make) in figures_of(result).items()]
    facts = {name: summary[name] for name in ("algorithm", "runs", "evaluations", "seed", "precision")}
    facts |= summary["settings"]
    rows = [[name, number(value) if isinstance(value, float) else value] for name, value in facts.items()]
    body += [tag("h2", "To repeat it"), tag("pre", summary["repeat"]), html_table(["setting", "value"], rows)]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    body += ["<br>", *(tag("p", note, "note") for note in (*notes, versions) if note)]
    write_html(path, result.name, body)


def figure_section(name: str, caption: str, figure: Figure) -> str:
    drawing = io.BytesIO()
    draw(figure, drawing, "svg")
    svg = drawing.getvalue().decode()
    picture = f'<div id="{name}" role="img" aria-label="{escape(caption)}">{svg[svg.index("<svg") :]}</div>'
    return f"{tag('h2', caption)}\n{picture}"


def write_html(path: Path, title: str, body: list[str]) -> None:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<link rel="icon" href="data:,">{tag("title", f"{title}: jaxdispatch")}<style>{_STYLE}</style>'
    with writing(path) as file:
        file.write(
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"
        )
