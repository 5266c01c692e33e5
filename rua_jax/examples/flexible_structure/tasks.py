"""Tasks A to E on the stand-in, from calibration to a tuned design: python tasks.py

It reads study.toml beside it, and writes its plots to the folder `plots` there.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rua_jax as rua
from rua_jax.examples.flexible_structure import plots
from rua_jax.examples.flexible_structure.model import BASELINE, integrated, requirements
from rua_jax.examples.flexible_structure.simulation import oracle, simulated_flights
from rua_jax.io.study import read_study

EPISTEMIC = "e1", "e2", "e3", "e4"
ALPHA = 0.05  # cuts a normal posterior at 2.4 standard deviations
REQUESTS = 2  # of the four that the oracle allows
REACH = 0.3  # of each coefficient, from the baseline


def changed(inputs: rua.Inputs, **variables: Any) -> rua.Inputs:
    return rua.Inputs(dict(inputs.items()) | variables, copula=inputs.copula)


def only_epistemic(posterior: rua.Posterior) -> rua.Inputs:
    """The most probable distribution of a1 to a5: four unknowns are far quicker to search."""
    ranges = posterior.reduced(ALPHA)
    return changed(posterior.most_probable(), **{name: ranges[name] for name in EPISTEMIC})


def bounds(posterior: rua.Posterior, controller: np.ndarray) -> rua.FailureBounds:
    """Over the ranges of all 27 unknowns."""
    inputs = changed(posterior.reduced(ALPHA), controller=controller)
    # A tuned design fails in several corners of the ranges, and a single climb can miss the worst.
    method = rua.DoubleLoop(rua.MonteCarlo(2000), draws=256, starts=4)
    return rua.failure_bounds(requirements, inputs, method)


def redesign(posterior: rua.Posterior, start: np.ndarray) -> Any:
    return rua.optimize_design(
        "pf",
        requirements,
        only_epistemic(posterior),
        {"controller": rua.Interval(np.array(BASELINE) - REACH, np.array(BASELINE) + REACH)},
        rua.NISS(),
        start={"controller": start},
        check=rua.DoubleLoop(rua.MonteCarlo(10_000), search="sample", draws=32),
    )


class Log:
    """Prints each result as it comes, and keeps it by its title."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.start = folder, time.perf_counter()
        self.results: dict[str, Any] = {}
        folder.mkdir(exist_ok=True)

    def __call__(self, title: str, result: Any) -> Any:
        print(f"\n=== {title} ({time.perf_counter() - self.start:.0f} s)\n{result}", flush=True)
        self.results[title] = result
        return result

    def plot(self, name: str, figure: Figure) -> None:
        if not all(result.ok for result in self.results.values()):
            figure.suptitle(
                f"NOT OK: {figure.get_suptitle().removeprefix('NOT OK: ')}", color="red"
            )
        figure.savefig(self.folder / f"{name}.png")


def main(folder: Path) -> dict[str, Any]:
    study, log = read_study(folder / "study.toml"), Log(folder / "plots")
    bench, baseline = study.calibration, np.array(BASELINE)
    assert bench is not None

    first = log(
        "A: calibration", rua.calibrate(bench.model, study.inputs, bench.data, **bench.options)
    )
    log.plot("a-inputs", first.plot("inputs"))

    pinching = rua.Pinching(on="failure", segments=5, draws=8, samples=4096)
    inputs = changed(only_epistemic(first), controller=baseline)
    ranking = log("B: ranking", rua.sensitivity(requirements, inputs, pinching))
    log.plot("b-ranking", ranking.plot())
    refined = oracle(sorted(EPISTEMIC, key=lambda name: -ranking.indices[name])[:REQUESTS])
    print(f"The oracle answers {refined}")
    # The whole range of the last posterior is a prior that spares the sampler its early stages.
    prior = changed(first.reduced(0), **refined)
    second = log(
        "B: calibration", rua.calibrate(bench.model, prior, bench.data, **bench.options, key=1)
    )

    log("C: bounds of the baseline", bounds(second, baseline))
    inputs = changed(second.reduced(ALPHA), controller=baseline)
    log("C: severity", rua.failure_modes(requirements, inputs, draws=100, samples=2000))

    search = log("D: design", redesign(second, baseline))
    log.plot("d-design", search.plot())
    new = search.design["controller"]
    log("D: bounds of the new design", bounds(second, new))

    # z2 follows from z1 and the controller, so it adds nothing.
    flights = {"z1": simulated_flights(new)["z1"]}
    third = rua.calibrate(
        lambda x: integrated({**x, "controller": new}),
        second.reduced(0),
        flights,
        **bench.options,
        key=2,
    )
    log("E: calibration", third)
    log.plot("e-inputs", third.plot("inputs"))
    log.plot("e-epistemic", plots.narrowing({"A": first, "B": second, "E": third}, EPISTEMIC))
    log("E: bounds of the new design", bounds(third, new))
    final = log("E: design", redesign(third, new)).design["controller"]
    log("E: bounds of the final design", bounds(third, final))
    log.plot("e-histories", plots.histories(third, {"baseline": baseline, "final": final}))
    return log.results


if __name__ == "__main__":
    main(Path(__file__).resolve().parent)
