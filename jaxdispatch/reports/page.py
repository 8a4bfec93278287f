"""report.html: one file with nothing to fetch. All but its controls can be read without scripts."""

from pathlib import Path

from jaxdispatch.reports.colours import MOST_NAMED, first_grouping, groupings
from jaxdispatch.reports.contents import Entry, figures_of
from jaxdispatch.reports.explorer import OUTPUTS, Explorer
from jaxdispatch.reports.network_map import network_map
from jaxdispatch.reports.network_section import network_section
from jaxdispatch.reports.proofs import gap_lines
from jaxdispatch.reports.wording import (
    alert_lines,
    goal_lines,
    headline,
    highlight_label,
    highlight_table,
    price_lines,
    state_lines,
)
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.storage import writing
from jaxdispatch.results.tables import html_table, number, tag
from jaxdispatch.schema.case import Case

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
.words th, .words td { text-align: left; vertical-align: top } .words th { white-space: nowrap } .words { width: 100% }
#values { font-size: 13px; font-weight: 600; text-anchor: middle }
.words th { width: 12rem } #stack text { font-size: 13px; fill: #1c2733 }
#numbers, #values { pointer-events: none; paint-order: stroke; stroke: #fff; stroke-width: 2.5px; fill: #1c2733 }
.scale { flex: 0 1 26rem; font-size: .85rem; text-align: center } .bar { height: .7rem; margin: 0 10% }
.ticks { display: flex } .ticks span { flex: 1; white-space: nowrap } #map-controls { min-height: 2rem }
.stroke { display: inline-block; width: 1.5rem; vertical-align: middle }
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
        lines = gap_lines(result) + goal_lines(result) + state_lines(result) + price_lines(result)
        body += [tag("p", line) for line in lines]
        body += _case_sections(result, case) if case else map(_section, figures_of(result))
    facts = {name: summary[name] for name in ("algorithm", "runs", "evaluations", "seed", "precision")}
    facts |= summary["settings"]
    rows = [[name, number(value) if isinstance(value, float) else value] for name, value in facts.items()]
    body += [tag("h2", "To repeat it"), tag("pre", summary["repeat"]), html_table(["setting", "value"], rows)]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    body += ["<br>", *(tag("p", note, "note") for note in (*notes, versions) if note)]
    write_html(path, result.name, body)


def _case_sections(result: ResultData, case: Case) -> list[str]:
    """The front comes first, since a solution is chosen on it, and the sections below follow that."""
    entries = {entry.name: entry for entry in figures_of(result) if entry.place != "file alone"}
    drawn = network_map(result) if case.network else None
    explorer = Explorer(result, drawn)
    network = [network_section(drawn)] if drawn else []
    if len(result.front) > 1 and "fronts" in entries:
        from jaxdispatch.reports.figures import figure_section, front_spots

        entry = entries.pop("fronts")
        figure = entry.figure()
        sections = [figure_section(entry.name, entry.caption, figure), explorer.controls(), *network, OUTPUTS]
        spots = front_spots(figure, result.front, result.front[explorer.places]).round(1).tolist()
    else:
        sections, spots = [*network, OUTPUTS, explorer.controls()], []
    sections += [_outputs_table(result, case)] if case.periods == 1 else []
    return [*sections, *map(_section, entries.values()), explorer.script(spots)]


def _section(entry: Entry) -> str:
    from jaxdispatch.reports.figures import figure_section  # Matplotlib is slow to import

    section = figure_section(entry.name, entry.caption, entry.figure())
    return section if entry.place == "page" else f'<div class="unscripted">{section}</div>'


def _outputs_table(result: ResultData, case: Case) -> str:
    """Of a single period, for a reader without scripts."""
    every, highlights = groupings(case), result.highlights()
    grouping = every[first_grouping(every)]
    columns = [grouping.summed(solution.power_mw[0]) for solution in highlights.values()]
    rows = [
        [name or "(none)", *(f"{mw:z,.2f}" for mw in own)]
        for name, *own in zip(grouping.colours, *columns, strict=True)
    ]
    table = html_table([grouping.title, *map(highlight_label, highlights)], rows)
    if len(rows) > MOST_NAMED:
        table = f"<details><summary>{len(rows):,} rows</summary>{table}</details>"
    return f'<div class="unscripted" id="schedule"><h2>Outputs in MW</h2>{table}</div>'


def write_html(path: Path, title: str, body: list[str]) -> None:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<link rel="icon" href="data:,">{tag("title", f"{title}: jaxdispatch")}<style>{_STYLE}</style>'
    with writing(path) as file:
        file.write(
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"
        )
