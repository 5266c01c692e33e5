"""Tasks A to E on the flexible structure, as a user runs them, checked against the hidden truth.

python -m benchmarks.stand_in [FOLDER]

The plots are kept if a folder is given. The exit status is 1 if a claim fails.
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.examples.flexible_structure import model, simulation

BATCHES, BATCH = 20, 100_000
MOMENTS = "mean", "variance", "skewness", "kurtosis"


def true_values() -> dict[str, float]:
    """Of every unknown of the calibrations."""
    truth, values = simulation.truth(), {}
    scores = special.ndtri((np.arange(BATCH) + 0.5) / BATCH)
    for name in ("a1", "a2", "a3", "a4", "a5"):
        x = np.asarray(truth[name].from_normal(scores))
        moments = x.mean(), x.var(), stats.skew(x), stats.kurtosis(x, fisher=False)
        values |= {f"{name}.{kind}": value for kind, value in zip(MOMENTS, moments, strict=True)}
    values |= {name: float(truth[name]) for name in ("e1", "e2", "e3", "e4")}
    return values | {"corr(a2,a3)": 0.0} | correlations(truth)


def correlations(inputs: rua.Inputs) -> dict[str, Any]:
    pairs = zip(inputs.copula.pairs, inputs.copula.values, strict=True)
    return {f"corr({a},{b})": value for (a, b), value in pairs}


def intervals(ranges: rua.Inputs) -> dict[str, rua.Interval]:
    found = correlations(ranges)
    for name, variable in ranges.items():
        if isinstance(variable, rua.Staircase):
            found |= {f"{name}.{kind}": variable.parameters[kind] for kind in MOMENTS}
        else:
            found[name] = variable
    return found


def true_margins(designs: dict[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """By brute force, on the same booms for each design."""
    truth = simulation.truth()
    batches = [truth.sample(BATCH, key=100 + k) for k in range(BATCHES)]
    margins = jax.jit(jax.vmap(lambda x, c: model.requirements({**x, "controller": c}), (0, None)))
    return {
        label: jax.tree.map(lambda *g: np.concatenate(g), *(margins(x, c) for x in batches))
        for label, c in designs.items()
    }


def check_intervals(results: dict[str, Any], alpha: float) -> bool:
    truth, held = true_values(), True
    for task in "ABE":
        found = intervals(results[f"{task}: calibration"].reduced(alpha))
        shown = {
            name: f"{name} {truth[name]:.3g} in [{ends.low:.3g}, {ends.high:.3g}]"
            for name, ends in found.items()
        }
        missed = [name for name, ends in found.items() if not ends.low <= truth[name] <= ends.high]
        print(f"{task}: {len(found) - len(missed)} of {len(found)} intervals hold the truth")
        print("  ", "; ".join(shown[name] for name in ("e1", "e2", "e3", "e4")))
        for name in missed:
            print("   MISSED:", shown[name].replace(" in ", " is not in "))
        held &= not missed
    return held


def check_bounds(results: dict[str, Any]) -> bool:
    designs = {"baseline": np.array(model.BASELINE)} | {
        label: results[f"{task}: design"].design["controller"]
        for label, task in (("new design", "D"), ("final design", "E"))
    }
    margins, held = true_margins(designs), True
    for title, bounds in results.items():
        if label := title.partition("bounds of the ")[2]:
            pf = np.mean(np.min(list(margins[label].values()), axis=0) <= 0)
            print(
                f"{title}: [{bounds.lower:.3g}, {bounds.upper:.3g} +- {bounds.upper_error:.2g}], "
                f"true pf {pf:.3g} +- {np.sqrt(pf * (1 - pf) / (BATCHES * BATCH)):.1g}"
            )
            held &= bounds.lower <= pf <= bounds.upper
    modes = results["C: severity"]
    for name, g in margins["baseline"].items():
        (low, high), pf, severity = modes.components[name], np.mean(g <= 0), np.mean(-g * (g < 0))
        print(
            f"C: {name}: [{low:.3g}, {high:.3g}], true pf {pf:.3g}; "
            f"severity at most {modes.severity[name]:.3g}, true {severity:.3g}"
        )
        held &= low <= pf <= high and severity <= modes.severity[name]
    return bool(held)


def run(folder: Path) -> bool:
    wall, cpu = time.perf_counter(), time.process_time()
    write_example("flexible-structure", folder)
    sys.path.insert(0, str(folder))
    script = runpy.run_path(str(folder / "tasks.py"))
    results = script["main"](folder)
    print(f"\n{time.perf_counter() - wall:.0f} s, and {time.process_time() - cpu:.0f} s of CPU")
    before, after = results["C: bounds of the baseline"], results["D: bounds of the new design"]
    claims = {
        "Every result is ok": all(result.ok for result in results.values()),
        "The intervals hold the truth": check_intervals(results, script["ALPHA"]),
        "The bounds hold the true pf and severity": check_bounds(results),
        "The new design halves the upper bound": after.upper <= before.upper / 2,
    }
    for claim, holds in claims.items():
        print(f"{claim}: {'yes' if holds else 'NO'}")
    return all(claims.values())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as spare:
        sys.exit(not run(Path(sys.argv[1] if sys.argv[1:] else spare)))
