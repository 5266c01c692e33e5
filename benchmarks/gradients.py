"""How near the gradient of pf is to the truth, and whether its standard errors hold.

Run as `python -m benchmarks.gradients [keys]`.
"""

import sys

import numpy as np

import rua_jax as rua
from benchmarks.gradient_problems import LIMIT_STATES, inputs_at, sized_for, true_gradient
from rua_jax.display import Table

LEVELS = (1e-2, 1e-4, 1e-7)
METHODS = {
    "default": None,
    "Automatic(target_cov=0.007)": rua.Automatic(target_cov=0.007),
    "LineSampling(16000)": rua.LineSampling(16_000),
    "SubsetSimulation()": rua.SubsetSimulation(),
}


def main(keys: int) -> None:
    rows = [["method", "limit state", "ok", "rms miss", "worst miss", "of", "within 2 errors"]]
    for name, g in LIMIT_STATES.items():
        cases = [(p := sized_for(name, pf), true_gradient(name, p)) for pf in LEVELS]
        for label, method in METHODS.items():
            misses, scores = [], []
            for p, truth in cases:
                for key in range(keys):
                    found = rua.failure_gradient(
                        g, inputs_at(p), method, parameters=list(p), key=key, throw=False
                    )
                    if found.ok:
                        misses.append([found.gradient[n] / truth[n] - 1 for n in p])
                        scores += [(found.gradient[n] - truth[n]) / found.error[n] for n in p]
            sizes = np.abs(misses or np.full((1, len(p)), np.nan))
            figures = f"{np.sqrt(np.mean(sizes**2)):.1%}", f"{sizes.max():.1%}"
            worst, held = list(p)[sizes.max(axis=0).argmax()], np.mean(np.abs(scores) < 2)
            rows.append(
                [label, name, f"{len(misses)}/{keys * len(cases)}", *figures, worst, f"{held:.0%}"]
            )
            print(*rows[-1], file=sys.stderr)
    print(Table(rows, headed=True))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
