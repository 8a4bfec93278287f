"""The commands that search: solve and sweep."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxdispatch.algorithms.presets import DEFAULT_ALGORITHM, PRESETS
from jaxdispatch.cli.console import progress_bar, say, say_table, tell
from jaxdispatch.errors import InputError

if TYPE_CHECKING:
    from jaxdispatch.reports.result import Result
    from jaxdispatch.runs.job import Job

_SHOWN_RANKS = 20
CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A bundled name, a .json, .m, .mat or .xlsx file, or a CSV folder.")
]
Algorithm = Annotated[str, typer.Option(metavar="NAME", help=f"One of: {', '.join(PRESETS)}.")]
Runs = Annotated[int, typer.Option(metavar="R", help="Independent runs, made as one batch.")]
Evaluations = Annotated[
    int | None, typer.Option(metavar="N", help="The budget of one run.  [default: the algorithm's own]")
]
Seed = Annotated[int, typer.Option(metavar="S", help="The same seed gives the same result.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; repeatable.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The result folder.  [default: under results/]")]
Precision = Annotated[str, typer.Option(metavar="float64|float32", help="Of the search; answers are always float64.")]
Device = Annotated[str | None, typer.Option(metavar="cpu|gpu", help="[default: a GPU if JAX sees one]")]
Memory = Annotated[
    float | None, typer.Option(metavar="MB", help="Memory for the runs made at one time.  [default: half of the free]")
]


def solve(
    case: CaseName,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    runs: Runs = 1,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    set_: Settings = None,
    out: Out = None,
    precision: Precision = "float64",
    device: Device = None,
    memory: Memory = None,
    bounds: Annotated[bool, typer.Option(help="Prove how close the ends of the front are to optimal.")] = True,
) -> None:
    """Find the front of cost against emission, and write a result folder. Repeat a stopped command to go on."""
    from jaxdispatch.api.shared import Interrupted, repeat_command
    from jaxdispatch.api.solving import solve_job
    from jaxdispatch.cases.loading import load_case
    from jaxdispatch.runs.job import make_job

    settings = _pairs("--set", set_)
    job = make_job(load_case(case), algorithm, settings, {}, runs, evaluations, seed, precision, device)
    out = _begin(job, out)
    try:
        with progress_bar() as progress:
            result = solve_job(job, repeat_command(job, case, settings), out, memory, progress, bounds)
    except Interrupted as stopped:
        if stopped.result:
            _show(stopped.result, out)
        raise _interrupted() from None
    _show(result, out)
    raise typer.Exit(0 if result.feasible else 1)


def sweep(
    case: CaseName,
    grid: Annotated[list[str], typer.Option(metavar="KEY=V1,V2,...", help="A setting or demand_scale; repeatable.")],
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    runs: Runs = 1,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    set_: Settings = None,
    out: Out = None,
    precision: Precision = "float64",
    device: Device = None,
    memory: Memory = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
) -> None:
    """Run every combination of settings with the same seeds, and rank them. Repeat a stopped command to go on."""
    from jaxdispatch.api.shared import Interrupted, repeat_command
    from jaxdispatch.api.sweeping import sweep_job
    from jaxdispatch.cases.loading import load_case
    from jaxdispatch.runs.job import make_job

    settings = _pairs("--set", set_)
    axes = {key: [value.strip() for value in values.split(",")] for key, values in _pairs("--grid", grid).items()}
    job = make_job(load_case(case), algorithm, settings, axes, runs, evaluations, seed, precision, device)
    out = _begin(job, out)
    try:
        with progress_bar() as progress:
            swept = sweep_job(job, repeat_command(job, case, settings), out, memory, scheduler, progress)
    except Interrupted:
        raise _interrupted() from None
    ranking = swept.ranking()
    rows = [[f"{v:,.7g}" if isinstance(v, float) else str(v) for v in row.values()] for row in ranking[:_SHOWN_RANKS]]
    say_table([name if name in swept.keys else name.replace("_", " ") for name in ranking[0]], rows, left=0)
    say(f"{len(ranking):,} settings, {len(swept.table['run']):,} runs. Results are in {out}")
    raise typer.Exit(0 if swept.feasible else 1)


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in given or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in pairs:
            raise InputError(f"{flag} {item}: write KEY=VALUE, and give each key once")
        pairs[key] = value
    return pairs


def _begin(job: "Job", out: Path | None) -> Path:
    """Set up the process, and name the folder."""
    from jaxdispatch.api.shared import default_folder
    from jaxdispatch.runs.devices import configure

    configure()
    return out or default_folder(job)


def _interrupted() -> typer.Exit:
    tell("Interrupted. The progress is saved: repeat the command to go on.")
    return typer.Exit(130)


def _show(result: "Result", out: Path) -> None:
    from jaxdispatch.reports.wording import alert_lines, gap_lines, headline, highlight_table, network_lines

    say(f"{result.case.name}: {headline(result)}")
    if result.feasible:
        say_table(*highlight_table(result))
        for line in gap_lines(result) + network_lines(result):
            say(line)
    for line in alert_lines(result):
        say(line)
    say(f"Results are in {out}")
