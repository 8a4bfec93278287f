"""Cases for the benchmark that are not bundled."""

import jaxdispatch


def case_of(name: str) -> dict:
    """A bundled case, or one like "deed10 with zones": two for each unit, which take a sixth of its range."""
    case = jaxdispatch.load_case(name.removesuffix(" with zones")).to_dict()
    for unit in case["units"] if name.endswith(" with zones") else ():
        low, span = unit["p_min"], unit["p_max"] - unit["p_min"]
        unit["prohibited_zones"] = [[low + span * end for end in zone] for zone in ((0.25, 0.32), (0.6, 0.7))]
    return case
