"""A seismically isolated bridge pier in an earthquake, in tonnes, kN, m and s.

    ground --- pier (Takeda spring and dashpot) --- pier top --- bearing (bilinear) --- deck

The inputs are factors on three nominal stiffnesses. What is measured is the deck's absolute
acceleration, as its root mean square in each second.
"""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike, Float

from rua_jax.errors import InputError, whole_number
from rua_jax.kernels.special import log
from rua_jax.tables.ground_motion import GroundMotion, read_ground_motion

# To use another record, name its file and its unit: "g", "m/s2" or "cm/s2".
GROUND_MOTION_FILE = Path(__file__).resolve().parent / "ground_motion.csv"
GROUND_MOTION_UNIT = "m/s2"
WINDOWS = 40

STEP = 0.001
STEPS_PER_WINDOW = 1000
STEPS_PER_REVISION = 20  # of the pier's slopes; it must divide STEPS_PER_WINDOW
UNLOADING_EXPONENT = 0.4
LEAST_FACTOR = 0.01  # a normal factor can be negative, and a stiffness cannot

Scalar = Any  # a float, or a JAX array with no axes
Specimen = Mapping[str, Scalar]
Ground = Float[ArrayLike, "windows steps"]


class Bridge(NamedTuple):
    deck_mass: Scalar = 604.0
    bearing_strength: Scalar = 1118.0
    bearing_stiffness: Scalar = 40_000.0
    bearing_post_yield_stiffness: Scalar = 6000.0
    pier_mass: Scalar = 346.2
    pier_strength: Scalar = 3374.0
    pier_stiffness: Scalar = 110_100.0
    pier_damping_ratio: Scalar = 0.02  # of the pier's own mass on its initial stiffness


def bridge_of(x: Specimen) -> Bridge:
    def scaled(name: str) -> Scalar:
        return Bridge._field_defaults[name] * jnp.maximum(x[name], LEAST_FACTOR)

    initial = scaled("bearing_stiffness")
    return Bridge(
        pier_stiffness=scaled("pier_stiffness"),
        bearing_stiffness=initial,
        # Yielding cannot stiffen a bearing: at most it stays linear.
        bearing_post_yield_stiffness=jnp.minimum(scaled("bearing_post_yield_stiffness"), initial),
    )


class State(NamedTuple):
    """Displacements from the ground as Newmark's predictor has them, and their next increments."""

    pier: Scalar
    deck: Scalar
    pier_increment: Scalar
    deck_increment: Scalar
    pier_force: Scalar
    origins: tuple[Scalar, Scalar]  # where the pier's forward and backward reloading lines start
    bearing_force: Scalar
    sum_of_squares: Scalar


class Branches(NamedTuple):
    """The pier's slopes on one side of zero force, and the furthest that it has gone that way."""

    peak: Scalar
    unloading: Scalar
    reloading: Scalar


class History(NamedTuple):
    """Values at the end of each step. The deck's acceleration is absolute."""

    deck_acceleration: Float[Array, " steps"]
    pier_displacement: Float[Array, " steps"]
    pier_force: Float[Array, " steps"]
    bearing_displacement: Float[Array, " steps"]
    bearing_force: Float[Array, " steps"]


def clip(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """Two instructions, where jnp.clip spends several more on NaN."""
    value = jnp.where(value > low, value, low)
    return jnp.where(value < high, value, high)


def revised(bridge: Bridge, side: Branches, state: State, sense: int) -> Branches:
    """Takeda's slopes on the side whose sign is `sense`.

    They hold a power and divisions, and so are kept out of the step. Little is lost by the delay,
    since an unloading line still points at the peak that it left.
    """
    strength, stiffness = bridge.pier_strength, bridge.pier_stiffness
    force, origin = sense * state.pier_force, sense * state.origins[sense < 0]
    reached = sense * state.pier + (strength - force) / side.unloading
    peak = jnp.where(force > 0, jnp.maximum(side.peak, reached), side.peak)
    unloading = stiffness * jnp.exp(-UNLOADING_EXPONENT * log(peak * stiffness / strength))
    return Branches(peak, unloading, strength / (peak - origin))


def pier_spring(bridge: Bridge, ahead: Branches, behind: Branches) -> Callable[..., tuple]:
    """The next force and origins: along an unloading line, until it meets a reloading line."""
    strength = bridge.pier_strength
    give_ahead, give_behind = 1 / ahead.unloading, 1 / behind.unloading

    def next_force(old: State, displacement: Scalar) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        forward, backward = old.origins
        unloading = jnp.where(old.pier_force > 0, ahead.unloading, behind.unloading)
        force = clip(
            old.pier_force + unloading * old.pier_increment,
            clip(behind.reloading * (displacement - backward), -strength, 0.0),
            clip(ahead.reloading * (displacement - forward), 0.0, strength),
        )
        # These cannot wait: the briefest change of sign starts a new reloading line.
        return force, (
            jnp.where(force < 0, displacement - force * give_behind, forward),
            jnp.where(force > 0, displacement - force * give_ahead, backward),
        )

    return next_force


def bearing_spring(bridge: Bridge) -> Callable[..., Scalar]:
    """The next force: elastic, between two parallel lines of the post-yield stiffness."""
    initial, post_yield = bridge.bearing_stiffness, bridge.bearing_post_yield_stiffness
    half_width = bridge.bearing_strength * (1 - post_yield / initial)

    def next_force(force: Scalar, displacement: Scalar, increment: Scalar) -> Scalar:
        centre = post_yield * displacement
        return clip(force + initial * increment, centre - half_width, centre + half_width)

    return next_force


def newmark(bridge: Bridge) -> Callable[..., tuple[State, History]]:
    """A step with beta = 1/4 and gamma = 1/2, corrected once with the initial stiffness.

    That is exact while the springs keep their initial stiffness, and stable when they soften.
    """
    bearing = bearing_spring(bridge)
    dashpot = 2 * bridge.pier_damping_ratio * jnp.sqrt(bridge.pier_stiffness * bridge.pier_mass)
    drag = dashpot / STEP
    # The inverse of M + C dt / 2 + K dt^2 / 4.
    coupling = bridge.bearing_stiffness * STEP**2 / 4
    top = bridge.pier_mass + dashpot * STEP / 2 + bridge.pier_stiffness * STEP**2 / 4 + coupling
    bottom = bridge.deck_mass + coupling
    on_pier, across, on_deck = (m / (top * bottom - coupling**2) for m in (bottom, coupling, top))

    def step(spring: Callable[..., tuple], old: State, ground: Scalar) -> tuple[State, History]:
        pier, deck = old.pier + old.pier_increment, old.deck + old.deck_increment
        pier_force, origins = spring(old, pier)
        slip = old.deck_increment - old.pier_increment
        bearing_force = bearing(old.bearing_force, deck - pier, slip)
        pier_load = (
            bearing_force - pier_force - drag * old.pier_increment - bridge.pier_mass * ground
        )
        deck_load = -bearing_force - bridge.deck_mass * ground
        pier_acceleration = on_pier * pier_load + across * deck_load
        deck_acceleration = across * pier_load + on_deck * deck_load
        absolute = deck_acceleration + ground
        new = State(
            pier,
            deck,
            old.pier_increment + STEP**2 * pier_acceleration,
            old.deck_increment + STEP**2 * deck_acceleration,
            pier_force,
            origins,
            bearing_force,
            old.sum_of_squares + absolute**2,
        )
        pier, deck = pier + STEP**2 / 4 * pier_acceleration, deck + STEP**2 / 4 * deck_acceleration
        return new, History(absolute, pier, pier_force, deck - pier, bearing_force)

    return step


@functools.partial(jax.jit, static_argnames="keep_history")
def integrate(bridge: Bridge, ground: Ground, keep_history: bool) -> Any:
    """From rest: the `History` if it is kept, and otherwise each window's RMS."""
    bridge = Bridge(*(jnp.asarray(value, float) for value in bridge))
    advance, zero = newmark(bridge), jnp.zeros(())

    def between_revisions(carry: tuple, ground: Array) -> tuple[tuple, History | None]:
        state, (ahead, behind) = carry
        sides = revised(bridge, ahead, state, 1), revised(bridge, behind, state, -1)
        spring = pier_spring(bridge, *sides)

        def step(state: State, ground: Scalar) -> tuple[State, History | None]:
            state, history = advance(spring, state, ground)
            return state, history if keep_history else None

        state, history = lax.scan(step, state, ground)
        return (state, sides), history

    def window(carry: tuple, ground: Array) -> tuple[tuple, Any]:
        carry = carry[0]._replace(sum_of_squares=zero), carry[1]
        carry, history = lax.scan(between_revisions, carry, ground.reshape(-1, STEPS_PER_REVISION))
        return carry, history if keep_history else jnp.sqrt(carry[0].sum_of_squares / ground.size)

    stiffness = bridge.pier_stiffness
    unyielded = Branches(bridge.pier_strength / stiffness, stiffness, stiffness)
    rest = State(zero, zero, zero, zero, zero, (zero, zero), zero, zero)
    return lax.scan(window, (rest, (unyielded, unyielded)), jnp.asarray(ground))[1]


def response_history(bridge: Bridge, ground: Ground) -> History:
    return jax.tree.map(jnp.ravel, integrate(bridge, ground, keep_history=True))


def plain_window_rms(bridge: Bridge, ground: Ground) -> Float[Array, " windows"]:
    return integrate(bridge, ground, keep_history=False)


@jax.custom_jvp
def window_rms(bridge: Bridge, ground: Ground) -> Float[Array, " windows"]:
    """The RMS of the deck's absolute acceleration in each window. No history is stored.

    On a CPU, XLA launches each line of the step by itself, which takes most of the time. This asks
    for one kernel instead. XLA aborts if such a kernel has an unused argument, so a barrier keeps
    constants from being folded in, and derivatives go the plain way. If you change the model and
    leave a field of `Bridge` unused, remove the field or call `plain_window_rms`.
    """

    def as_one_kernel(*arguments: Any) -> Array:
        rms = plain_window_rms(*lax.optimization_barrier(arguments))
        return set_xla_metadata(rms, xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(bridge, ground, cpu=as_one_kernel, default=plain_window_rms)


window_rms.defjvp(lambda values, tangents: jax.jvp(plain_window_rms, values, tangents))


def ground_at_steps(motion: GroundMotion, windows: int = WINDOWS) -> Ground:
    """The acceleration at the end of each step: linear between samples, and zero outside them."""
    steps = whole_number("windows", windows, 1) * STEPS_PER_WINDOW
    try:
        time, acceleration = np.array(motion, float)
        sound = time.ndim == 1 and len(time) > 1 and np.isfinite([time, acceleration]).all()
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError("A ground motion is finite times, and as many finite accelerations.")
    if time[0] < 0 or np.diff(time).min() < 0.999 * STEP:
        raise InputError(
            f"The ground motion's times must be 0 or later, and increase by at least {STEP} s, "
            "or samples would be lost. Shift or resample the record."
        )
    if time[-1] > steps * STEP + 1e-9:
        needed = int(np.ceil(time[-1] / (STEPS_PER_WINDOW * STEP) - 1e-9))
        raise InputError(
            f"The ground motion lasts {time[-1]:g} s, but the analysis {steps * STEP:g} s. "
            f"Shorten the record, or use {needed} windows."
        )
    # Rounded, so that the step at the last sample does not fall just outside the record.
    ends = np.round(STEP * np.arange(1, steps + 1), 9)
    return np.interp(ends, time.round(9), acceleration, 0, 0).reshape(-1, STEPS_PER_WINDOW)


def pier_model(motion: GroundMotion, windows: int = WINDOWS) -> Callable[[Specimen], dict]:
    """What is measured in this ground motion, as a function of one specimen."""
    ground = ground_at_steps(motion, windows)
    return lambda x: {"deck_rms": window_rms(bridge_of(x), ground)}


def pier_history(motion: GroundMotion, windows: int = WINDOWS) -> Callable[[Specimen], History]:
    """The whole response to this ground motion, as a function of one specimen."""
    ground = ground_at_steps(motion, windows)
    return lambda x: response_history(bridge_of(x), ground)


def measured(x: Specimen) -> dict[str, Float[Array, " windows"]]:
    """The study's model. The table's columns are deck_rms[0], deck_rms[1] and so on."""
    return pier_model(read_ground_motion(GROUND_MOTION_FILE, GROUND_MOTION_UNIT))(x)
