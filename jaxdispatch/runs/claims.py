"""Which folder holds a job's work. Its work.json has all that decides the result, and the release that wrote it."""

import itertools
import re
import shlex
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxdispatch.algorithms.methods import Named
from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.results.storage import read_json, write_json
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.specification import digest

RELEASE = 5  # counted whenever a default or a method changes. The first two wrote no such number
_NOT_OF_THE_WORK = ("format_version", "release", "earlier_release", "network", "dispatch", "commitment")
_FROM_DEFAULTS = ("settings", "evaluations")
_SMALL_FLEET = 31  # units: the default solver's defaults have not changed up to this size, but on a network


def release_of(held: Mapping[str, Any]) -> int:
    return int(held.get("release", 0))


def is_earlier(held: Mapping[str, Any]) -> bool:
    return release_of(held) < RELEASE


def default_folder(job: Job) -> Path:
    """Its name differs whenever the work does. Work that an earlier release left unfinished keeps its folder.

    Where that work's settings are not known, it is not taken over if that could mix in the runs of other settings.
    """
    case, algorithm = (re.sub(r"[^\w-]+", "_", text)[:40].strip("-") for text in (job.spec.name, job.algorithm))
    stem = f"{case}-{algorithm}{'-sweep' * job.is_sweep}-"
    for folder in sorted(path.parent for path in Path("results").glob(f"{stem}*/checkpoint")):
        with suppress(InputError):
            if differences(job, folder, held := read_json(folder / "work.json")):
                continue
            is_sure = held["settings"] == job.identity["settings"] or (folder / "summary.json").exists()
            if is_sure or not ("--set" in job.repeat or any(folder.glob("checkpoint/chunk-*"))):
                return folder
            message = (
                f"an earlier release left work in {folder}. If this very command began it, go on with --out {folder}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return Path("results") / f"{stem}{digest(job.identity)[:6]}"


def claim(job: Job, folder: Path, held: Mapping[str, object] | None) -> None:
    """Mark a new folder as the job's, or make sure that the work which it holds is."""
    if held is None:
        write_json(folder / "work.json", job.identity | {"release": RELEASE})
    elif differing := differences(job, folder, held):
        raise InputError(f"{folder} holds other work (it differs in: {', '.join(differing)}). Choose another --out")


def differences(job: Job, folder: Path, held: Mapping[str, object]) -> list[str]:
    """In what the work that a folder holds differs from the job. Other defaults of an earlier release do not count."""
    if not is_earlier(held) and held["release"] != RELEASE and (folder / "checkpoint").exists():
        raise InputError(f"a later release of jaxdispatch began the work in {folder}: upgrade to go on with it")
    names = [name for name in {**job.identity, **held} if name not in _NOT_OF_THE_WORK]
    differing = [name for name in names if held.get(name) != job.identity.get(name)]
    if "case" in differing and held.get("case") in _earlier_digests(job):
        differing.remove("case")
    if "settings" in differing and is_earlier(held) and held.get("settings") in _earlier_settings_digests(job):
        differing.remove("settings")
    if set(differing) & set(_FROM_DEFAULTS) and release_of(held) < 4 and _was_asked_alike(job, folder):
        return [name for name in differing if name not in _FROM_DEFAULTS]
    return differing


def _earlier_digests(job: Job) -> list[str]:
    """Earlier releases took no labels from a MATPOWER file, nor a mass from headers. No solver reads those."""
    if (case := job.spec.case) is None:
        return []
    without_unit, without_labels = case.to_dict(), case.to_dict()
    without_unit.pop("emission_unit", None)
    for unit in without_labels["units"] if case.network else ():
        unit.pop("labels", None)
    return [digest(without_unit), digest(without_labels)]


def _earlier_settings_digests(job: Job) -> list[str]:
    """Up to the fourth release a step's children did not grow with the population, and some neighbourhoods did.

    Each of the three settings may have been given, and so have stayed as it is.
    """
    changes = [_earlier_defaults(job, variant) for variant in job.variants]
    names = "batch", "neighbours", "replacements"
    digests = []
    for defaulted in (chosen for count in (1, 2, 3) for chosen in itertools.combinations(names, count)):
        pairs = zip(job.variants, changes, strict=True)
        digests.append(digest([{**own.settings, **{n: old[n] for n in defaulted if n in old}} for own, old in pairs]))
    return digests


def _earlier_defaults(job: Job, variant: Variant) -> dict[str, int]:
    """For those of its settings that are at today's defaults, where these have changed."""
    settings = variant.settings
    if not isinstance(variant.method, Named) or "batch" not in settings:
        return {}
    population = settings["population"]
    usual = variant.method.resolved(job.spec.context, {})[0]
    today = variant.method.resolved(job.spec.context, {"population": population})[0]
    if usual.get("replace_in") == "pool":  # the presets whose sizes are shares of their papers' populations
        earlier = {
            name: round(usual[name] / usual["population"] * population) for name in ("neighbours", "replacements")
        }
    else:
        earlier = {"batch": min(20, population)}
    return {name: value for name, value in earlier.items() if settings[name] == today[name]}


def _has_new_defaults(job: Job) -> bool:
    """Whether any of the first three releases had other settings, or another budget, for this job."""
    if (case := job.spec.case) is None:
        return False
    settings = {name for variant in job.variants for name in variant.settings}
    is_cut = job.identity["evaluations"] == job.spec.context["problem"].most_evaluations
    return (
        bool(case.network)
        or is_cut
        or "encoding" in settings
        or any(variant.settings.get("objective_scale") == "record" for variant in job.variants)
        or (len(case.units) > _SMALL_FLEET and "guesses" in settings)
    )


def _was_asked_alike(job: Job, folder: Path) -> bool:
    """By the command in its summary. Work that was killed before it wrote one is taken on trust."""
    if not _has_new_defaults(job):
        return False
    if not (folder / "summary.json").exists():
        return True

    def given(command: str) -> set[tuple[str, str]]:
        return {pair for pair in itertools.pairwise(shlex.split(command)) if pair[0] in ("--set", "--evaluations")}

    return given(read_json(folder / "summary.json", "Delete it to go on.").get("repeat", "")) == given(job.repeat)
