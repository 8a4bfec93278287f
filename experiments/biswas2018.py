"""Biswas, Suganthan, Qu and Amaratunga (Energy 150, 2018): MOEA/D-SF and SMODE-SF with wind, solar and small hydro."""

import network_study
from common import Study


def main() -> None:
    study = Study(__doc__)
    results = network_study.searches(study, ("moead-sf", "smode-sf"))
    network_study.available_power(study)
    network_study.solutions(study, results, network_study.hypervolumes(study, results))


if __name__ == "__main__":
    main()
