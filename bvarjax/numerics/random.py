"""Random draws that are cheap to compile and to run inside a Gibbs sweep.

On the CPU every use of JAX's default generator compiles a loop of its own, and a sweep has dozens. The
generator here is a dozen integer operations that fuse into their consumer: the SplitMix64 sequence of Steele,
Lea and Flood (2014, OOPSLA, 453-472) started from the key, then keyed and scrambled once more so that no two
keys give overlapping stretches of one sequence.

The functions take any JAX key and need 64-bit mode. Element i of a draw depends only on the key and i, so
draws are the same under ``vmap``, and up to rounding the leading rows of a draw do not depend on how many follow.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key
from bvarjax.core.types import AnyArray
from bvarjax.numerics.linalg import solve_upper

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_DRAWS, _SPLITS, _FOLDS = range(3)  # A key has a separate sequence for each use.
_NEWTON_STEPS = 5
_MANY = 1000  # Normal draws for which a faster logarithm repays its compilation.


def _scramble(x: Array) -> Array:
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


@partial(jax.jit, static_argnames="use")
def _hash(words: Array, index: Array, use: int) -> Array:
    """64 random bits for each index, from the 32-bit words of a key."""
    state = jnp.zeros((), "uint64")
    if state.dtype != np.uint64:
        raise RuntimeError("Random draws need 64-bit mode: run them inside `with jax.enable_x64():`.")
    for high, low in words.astype("uint64").reshape(-1, 2):
        state = _scramble(state + (high << 32 | low) + _GOLDEN)
    return _scramble(_scramble(state + (3 * index.astype("uint64") + use + 1) * _GOLDEN) ^ state)


def _positions(shape: tuple[int, ...]) -> Array:
    return lax.iota("uint64", math.prod(shape)).reshape(shape)


def _words(bits: Array) -> Array:
    return (bits[..., None] >> np.array([32, 0], "uint64")).astype("uint32")


@jax.jit
def _apart(words: Array) -> Array:
    """The words. On the CPU they pass through a loop that as good as never runs, so that XLA fuses nothing across it.

    Otherwise a whole chain of splits is copied into each kernel that draws, where it can stall LLVM for hours.
    """
    loop = partial(lax.while_loop, lambda words: jnp.all(jnp.ravel(words)[:2] == 0), lambda words: words + 1)
    return lax.platform_dependent(words, cpu=loop, default=lambda words: words) if words.size else words


def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_hash(words, _positions(shape), _DRAWS) >> (64 - width)).astype(f"uint{width}")


_defined = partial(
    define_prng_impl,
    key_shape=(2,),
    seed=lambda seed: _words(seed.astype("uint64")),
    split=lambda words, shape: _apart(_words(_hash(words, _positions(shape), _SPLITS))),
    fold_in=lambda words, data: _apart(_words(_hash(words, data, _FOLDS))),
    random_bits=_random_bits,
)
_SPLITMIX = _defined(name="bvarjax_splitmix64", tag="splitmix")
_SMOOTH = _defined(name="bvarjax_splitmix64_smooth", tag="smooth")


def key(seed: ArrayLike) -> Key:
    """A key for which ``jax.random.split``, ``fold_in`` and all of ``jax.random`` use this generator too."""
    return jax.random.key(seed, impl=_SPLITMIX)


def from_key_data(words: ArrayLike) -> Key:
    """The inverse of ``jax.random.key_data`` for such keys."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_SPLITMIX)


def smooth(key: Key) -> Key:
    """A key from which, as from all that it is split into, gamma draws are differentiable. They are slower."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_SMOOTH)


def _unit(words: Array, index: Array) -> Array:
    """Uniform on the midpoints of 2⁵² equal cells, so never 0 or 1."""
    return ((_hash(words, index, _DRAWS) >> 11) | 1).astype("float64") * 2.0**-53


def _series(terms: list[AnyArray], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose short chains of operations keep the vector units busy."""
    while len(terms) > 1:
        paired = [a + x * b for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def _log_of_all_but_last(x: Array) -> Array:
    """Exact to rounding for positive, normal floats, and unlike ``jnp.log`` it vectorises.

    The spare element keeps XLA from overwriting the ratio in place, which it would do in a scalar loop.
    """
    bits = lax.bitcast_convert_type(x, "int64")
    exponent = (bits - np.sqrt(0.5).view("int64")) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), "float64")
    ratio = ((fraction - 1) / (fraction + 1))[:-1]
    return math.log(2) * exponent[:-1] + ratio * _series([2 / power for power in range(1, 21, 2)], ratio**2)


def _to_normal(log_radial: Array, angular: Array) -> Array:
    """Box and Muller's transform. The series is exact to rounding, and unlike ``jnp.sin`` it vectorises."""
    angle = math.pi * (angular - 0.5)
    series = _series([1 / math.factorial(power) for power in range(1, 22, 2)], -(angle**2))
    return jnp.sqrt(-2 * log_radial) * angle * series


@partial(jax.jit, static_argnames="shape")
def uniform(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Uniform draws on the open unit interval."""
    return _unit(jax.random.key_data(key), _positions(shape))


@partial(jax.jit, static_argnames="shape")
def normal(key: Key, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Standard normal draws."""
    words, count = jax.random.key_data(key), math.prod(shape)
    spare = count >= _MANY
    radial, angular = _unit(words, 2 * _positions((count + spare,))), _unit(words, 2 * _positions((count,)) + 1)
    log_radial = _log_of_all_but_last(radial) if spare else jnp.log(radial)
    # XLA would copy this arithmetic into every consumer, where it does not vectorise; it does not copy a division.
    return (_to_normal(log_radial, angular) / (1 + 0 * angular)).reshape(shape)


def _gamma_quantile(concentration: Array, chance: Array) -> Array:
    """For concentrations above one, by Newton's method on the log of the nearer tail, which is concave in log x."""
    upper = chance > 0.5

    def newton(log_x: Array, shape: Array) -> Array:
        x = jnp.exp(log_x)
        tail = jnp.where(upper, lax.igammac(shape, x), lax.igamma(shape, x))
        slope = jnp.where(upper, -1, 1) * jnp.exp(shape * log_x - x - lax.lgamma(shape)) / tail
        return log_x - jnp.log(tail / jnp.where(upper, 1 - chance, chance)) / lax.stop_gradient(slope)

    held = lax.stop_gradient(concentration)
    wilson_hilferty = held * (1 - 1 / (9 * held) + ndtri(chance) / jnp.sqrt(9 * held)) ** 3
    start = jnp.maximum(wilson_hilferty, jnp.exp((jnp.log(chance) + lax.lgamma(held + 1)) / held))
    root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, log_x: newton(log_x, held), jnp.log(start))
    return jnp.exp(newton(root, concentration))  # One step from the root has the root's derivative.


@jax.jit
def gamma(key: Key, concentration: ArrayLike) -> Float[Array, "*shape"]:
    """Gamma draws with unit rate, one per element of ``concentration``; NaN where that is not positive.

    Rejection sampling after Marsaglia and Tsang (2000, ACM TOMS 26, 363-372), on all elements until the
    last accepts. A draw too small for float64 becomes the smallest positive number. Rejection has no
    derivative, so a `smooth` key inverts the distribution function instead.
    """
    if jax.random.key_impl(key) == _SMOOTH:
        concentration = jnp.asarray(concentration, float)
        chances = uniform(key, (2, *concentration.shape))
        draws = _gamma_quantile(concentration + 1, chances[0]) * chances[1] ** (1 / concentration)
        return jnp.maximum(jnp.where(concentration > 0, draws, jnp.nan), np.finfo(float).tiny)
    concentration = lax.stop_gradient(jnp.asarray(concentration, float))
    boosted = concentration < 1  # Gamma(a) is Gamma(a + 1) times U^(1/a).
    centre = concentration + boosted - 1 / 3
    words = jax.random.key_data(key)

    def unit(stream: Array | int) -> Array:
        return _unit(words, (_positions(concentration.shape) << 16) + stream)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, draws = state
        z = _to_normal(jnp.log(unit(stream)), unit(stream + 1))
        cube = (1 + z / jnp.sqrt(9 * centre)) ** 3
        rejected = (cube <= 0) | (jnp.log(unit(stream + 2)) > z**2 / 2 + centre * (1 - cube + jnp.log(cube)))
        return stream + 3, jnp.where((draws < 0) & ~rejected, cube, draws)

    pending = jnp.where(concentration > 0, -1.0, jnp.nan)
    _, cubes = lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (jnp.uint64(1), pending))
    draws = centre * cubes * jnp.where(boosted, unit(0) ** (1 / concentration), 1)
    return jnp.maximum(draws, np.finfo(float).tiny)


@jax.jit
def inverse_wishart_root(key: Key, scale_root: Float[Array, "*stack n n"], df: ArrayLike) -> Float[Array, "*stack n n"]:
    """The lower Cholesky factor of a draw from IW(scale, df), given that of ``scale``.

    Bartlett's decomposition in reverse order: with B lower triangular, standard normal below the diagonal and
    B[i, i]² ~ χ²(df - n + 1 + i), B'B is Wishart(I, df), so ``scale_root @ inv(B)`` is the factor sought.
    ``scale_root`` may be a stack ``(..., n, n)``, with ``df`` a number or one for each matrix.
    """
    size = scale_root.shape[-1]
    normal_key, gamma_key = jax.random.split(key)
    dfs = jnp.broadcast_to(jnp.asarray(df)[..., None] - size + 1 + jnp.arange(size), scale_root.shape[:-1])
    diagonal = jnp.sqrt(2 * gamma(gamma_key, dfs / 2))
    bartlett = jnp.tril(normal(normal_key, scale_root.shape), -1) + diagonal[..., None] * jnp.eye(size)
    return solve_upper(bartlett.mT, scale_root.mT).mT
