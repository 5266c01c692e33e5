import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from rua_jax.kernels import random
from tests.statistics import SIGMAS, assert_share

STREAM = np.array([1, 2], np.uint32)
STREAMS = random.substream(STREAM, np.arange(4))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers published with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert_array_equal(random.threefry(*np.array([*key, *counter], np.uint32)), expected)


def test_threefry_equals_that_of_jax(rng):
    counters = rng.integers(2**32, size=(2, 100), dtype=np.uint32)
    assert_array_equal(random.threefry(*STREAM, *counters), threefry_2x32(STREAM, counters))


@pytest.mark.parametrize(("first", "count"), [(612, 38), (613, 38), (612, 37), (613, 1)])
@pytest.mark.parametrize("in_order", [True, False])
def test_a_draw_depends_on_its_number_alone(first, count, in_order):
    whole, part = random.draw(STREAMS, 2, 0, 1000), random.draw(STREAMS, 2, first, count, in_order)
    assert_array_equal(
        part.numbers if in_order else np.sort(part.numbers), first + np.arange(count)
    )
    assert_array_equal(part.uniform, whole.uniform[:, part.numbers])
    assert_allclose(part.normal, whole.normal[:, part.numbers], rtol=1e-14)


def test_draws_equal_their_definition_beyond_32_bit_counters():
    blocks = 2**32 + np.arange(5000)
    counters = np.array(divmod(blocks, 2**32), np.uint32)
    high, low = np.asarray(threefry_2x32(STREAM, counters), np.int64)
    even, odd = (
        (own * 2**20 + other % 2**20 + 0.5) / 2**52 for own, other in ((high, low), (low, high))
    )
    radius, angle = np.sqrt(-2 * np.log(even)), 2 * np.pi * (low + 0.5) / 2**32
    ours = random.draw(np.stack([STREAM, STREAM]), 1, 2 * blocks[0], 10_000)
    assert_array_equal(ours.uniform[0], np.ravel([even, odd], "F"))
    assert_allclose(
        ours.normal[0], np.ravel(radius * [np.sin(angle), np.cos(angle)], "F"), atol=1e-14
    )


def test_draws_have_their_distribution_and_are_independent():
    count = 1_000_000
    normal, uniform, _ = jax.device_get(random.draw(STREAMS, 2, 0, count))
    scores = np.vstack([normal, stats.norm.ppf(uniform)])
    for row in scores:
        assert stats.kstest(row, "norm").pvalue > 1e-4
        assert_share(np.mean(row > 3.5), stats.norm.sf(3.5), count)
    # Between streams, and between the two draws of a block.
    halves = np.vstack([scores[:, ::2], scores[:, 1::2]])
    for power in (1, 2):
        assert np.abs(np.corrcoef(halves**power) - np.eye(8)).max() < SIGMAS / np.sqrt(count / 2)


def test_sobol_points_fill_every_cell_and_move_with_the_stream():
    points = np.asarray(random.sobol(STREAM, 3, 256))
    assert_allclose(np.sort(points, axis=1), np.tile((np.arange(256) + 0.5) / 256, (3, 1)))
    assert (np.histogram2d(*points[:2], 16, [(0, 1)] * 2)[0] == 1).all()
    assert not np.array_equal(points, random.sobol(STREAM + 1, 3, 256))
