"""AK-MCS (Kitahara 2022, section 1.1.3): Kriging that learns from Monte Carlo candidates."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rua_jax.errors import fraction, whole_number
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import loop
from rua_jax.kernels import random
from rua_jax.kernels.kriging import Kriging
from rua_jax.kernels.random import Stream
from rua_jax.reliability.estimate import Estimate, missed_target
from rua_jax.reliability.learning import (
    DOUBT,
    POOL,
    STILL_IN_DOUBT,
    Learner,
    Survey,
    misclassified,
    urgency,
)
from rua_jax.result import Status
from rua_jax.tracing import arrays

# Candidates are made, judged and dropped a chunk at a time, so their number costs no memory.
_CHUNK, _CHUNKS = 512, 128
_FAILURES_TO_GUIDE, _FEWEST_FAILURES = 200, 10


class _Scan(NamedTuple):
    """`possible` counts the candidates that fail or are in doubt."""

    drawn: Any
    failed: Any
    possible: Any
    wrong: Any
    pool: Any
    scores: Any


def _scan_chunk(surrogate: Kriging, stream: Stream, number: Array) -> tuple:
    u = random.normal(random.substream(stream, number), (len(surrogate.lengths), _CHUNK))
    mean, std = surrogate.predict(u)
    scores = urgency(mean, std).reshape(POOL // _CHUNKS, -1)
    best = scores.argmax(axis=1) + jnp.arange(0, _CHUNK, scores.shape[1])
    counts = (mean <= 0).sum(), (mean <= DOUBT * std).sum(), misclassified(mean, std).sum()
    return counts, u[:, best].T, scores.max(axis=1)


class AKMCS(Learner):
    """Adds `batch` points a round, until under `tolerance` of pf is expected to be misclassified.

    The surrogate is then sampled to `target_cov`, with at most `samples` candidates.
    """

    samples: int = eqx.field(static=True)
    target_cov: float = eqx.field(static=True)

    _first_radius: ClassVar[float] = 4.5
    _advice: ClassVar[dict[Status, str]] = {
        Status.NOT_CONVERGED: STILL_IN_DOUBT,
        Status.UNRESOLVED: "Too few candidates fail. Use AKMCMC(), or raise samples.",
    }

    def __init__(
        self,
        samples: int = 10_000_000,
        *,
        target_cov: float = 0.008,
        max_calls: int = 400,
        batch: int = 1,
        tolerance: float = 0.01,
        kernel: str = "matern",
        trend: str = "constant",
    ) -> None:
        super().__init__(max_calls, batch, tolerance, kernel, trend)
        self.samples = whole_number("samples", samples, 1000)
        self.target_cov = fraction("target_cov", target_cov)

    def _survey(self, surrogate: Kriging, stream: Stream, final: bool) -> Survey:
        xp, chunks = arrays(), -(-self.samples // _CHUNK)
        scan_chunk = eqx.Partial(_scan_chunk, surrogate, xp.asarray(stream))

        def cov(scan: _Scan) -> Any:
            return xp.sqrt(xp.divide(1 - xp.divide(scan.failed, scan.drawn + 1), scan.failed))

        def unfinished(scan: _Scan) -> Any:
            enough = cov(scan) <= self.target_cov if final else scan.possible >= _FAILURES_TO_GUIDE
            return ~enough & (scan.drawn < self.samples)

        def advance(scan: _Scan) -> _Scan:
            numbers = scan.drawn // _CHUNK + np.arange(_CHUNKS)
            running = numbers < chunks
            (failed, possible, wrong), pool, scores = map_rows(
                scan_chunk, numbers, 1, running.sum()
            )
            scores = xp.where(running[:, None], scores, -np.inf).ravel()
            return _Scan(
                scan.drawn + _CHUNK * running.sum(),
                scan.failed + failed.sum(),
                scan.possible + possible.sum(),
                scan.wrong + wrong.sum(),
                pool=xp.where(
                    (scores > scan.scores)[:, None], pool.reshape(scan.pool.shape), scan.pool
                ),
                scores=xp.maximum(scores, scan.scores),
            )

        zero, pool = np.int64(0), np.zeros((POOL, len(surrogate.lengths)))
        scan = loop(
            unfinished,
            advance,
            _Scan(zero, zero, zero, np.float64(0), pool, np.full(POOL, -np.inf)),
        )
        return Survey(
            pf=scan.failed / scan.drawn,
            cov=cov(scan),
            freedom=np.float64(np.inf),
            doubt=xp.where(scan.failed > 0, scan.wrong / scan.failed, np.inf),
            hopeless=scan.possible < _FEWEST_FAILURES,
            pool=scan.pool,
        )

    def _warnings(self, estimate: Estimate) -> list[str]:
        sampled = estimate._replace(cov=estimate.details["sampling_cov"])
        return missed_target(sampled, self.target_cov, "samples, or use AKMCMC()")
