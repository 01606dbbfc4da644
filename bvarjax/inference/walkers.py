"""A group of Markov chains, whose target is an importance density times its weight to some power.

Normals move by Hamiltonian steps with lasting momentum (Horowitz 1991), in which the importance density's own part is
an exact rotation. Rejections are bunched by a drifting slice variable (Neal 2020, arXiv:2001.11950). A share of the
uniforms is drawn afresh.

The moves take NumPy's arrays or JAX's. Annealing calls the compiled integrand between them, which spares it a second
compilation, and the optimiser compiles them into its chain.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from bvarjax.core.types import Values
from bvarjax.inference.reference import Weighed

_GLIDES_TAKEN, _JUMPS_TAKEN = 0.85, 0.4
_FRICTION = 0.6
_SLICE_DRIFT = 0.07
_IMPOSSIBLE = -1e30
_LARGEST_PULL = 1e3


class Noise(Protocol):
    """What the moves need of a NumPy generator."""

    def random(self, size: tuple[int, ...], /) -> Values: ...
    def standard_normal(self, size: tuple[int, ...], /) -> Values: ...


class Walkers(NamedTuple):
    """The state of the chains, each a row."""

    normals: Values
    uniforms: Values
    momentum: Values
    slice: Values
    here: Weighed
    angle: Values  # about that of a glide
    share: Values  # of the uniforms that a jump draws


class Proposal(NamedTuple):
    """The points to weigh, and the state that follows from their weights."""

    normals: Values
    uniforms: Values
    decided: Callable[[Weighed], Walkers]


Move = Callable[[Walkers, Noise, float, float], Proposal]
"""(walkers, noise, power, gain). With a gain the move's size adapts, and the target is no longer kept exactly."""


def moves(walkers: Walkers) -> list[Move]:
    """Those that have something to move."""
    return [move for move, points in ((glide, walkers.normals), (jump, walkers.uniforms)) if points.size]


def tamed(weighed: Weighed) -> Weighed:
    """With finite weights and pulls."""
    xp = weighed.pull.__array_namespace__()
    log_weight = xp.where(xp.isfinite(weighed.log_weight), xp.maximum(weighed.log_weight, _IMPOSSIBLE), _IMPOSSIBLE)
    return Weighed(log_weight, xp.nan_to_num(weighed.pull).clip(-_LARGEST_PULL, _LARGEST_PULL), weighed.score)


def stay(walkers: Walkers, noise: Noise, power: float, gain: float) -> Proposal:
    """Weigh the points again, after the hyperparameters have changed."""
    return Proposal(walkers.normals, walkers.uniforms, lambda there: walkers._replace(here=there))


def glide(walkers: Walkers, noise: Noise, power: float, gain: float) -> Proposal:
    """The move of the normals."""
    xp, here = walkers.normals.__array_namespace__(), walkers.here
    angle = walkers.angle * (0.4 + noise.random((len(walkers.normals), 1)))
    kept = xp.exp(-_FRICTION * angle)
    start = kept * walkers.momentum + xp.sqrt(1 - kept**2) * noise.standard_normal(walkers.normals.shape)
    kicked = start + angle / 2 * power * here.pull
    normals = xp.cos(angle) * walkers.normals + xp.sin(angle) * kicked

    def decided(there: Weighed) -> Walkers:
        end = xp.cos(angle) * kicked - xp.sin(angle) * walkers.normals + angle / 2 * power * there.pull
        spent = xp.sum(normals**2 + end**2 - walkers.normals**2 - start**2, axis=1) / 2
        ratio = xp.exp(xp.clip(power * (there.log_weight - here.log_weight) - spent, -700, 700))
        level = (walkers.slice + 1 + _SLICE_DRIFT) % 2 - 1
        taken = xp.abs(level) < ratio
        return walkers._replace(
            normals=_chosen(taken, normals, walkers.normals),
            momentum=_chosen(taken, end, -start),
            slice=_chosen(taken, level / ratio, level),
            here=_reached(taken, there, here),
            angle=_adapted(walkers.angle, gain * (xp.minimum(ratio, 1).mean() - _GLIDES_TAKEN)),
        )

    return Proposal(normals, walkers.uniforms, decided)


def jump(walkers: Walkers, noise: Noise, power: float, gain: float) -> Proposal:
    """The move of the uniforms."""
    xp, here = walkers.uniforms.__array_namespace__(), walkers.here
    drawn, fresh = noise.random((2, *walkers.uniforms.shape))
    uniforms = xp.where(drawn < walkers.share, fresh, walkers.uniforms)

    def decided(there: Weighed) -> Walkers:
        chance = xp.exp(xp.minimum(power * (there.log_weight - here.log_weight), 0))
        taken = noise.random(chance.shape) < chance
        return walkers._replace(
            uniforms=_chosen(taken, uniforms, walkers.uniforms),
            here=_reached(taken, there, here),
            share=_adapted(walkers.share, gain * (chance.mean() - _JUMPS_TAKEN)),
        )

    return Proposal(walkers.normals, uniforms, decided)


def _chosen(taken: Values, new: Values, old: Values) -> Values:
    return taken.__array_namespace__().where(taken, new.T, old.T).T


def _reached(taken: Values, there: Weighed, here: Weighed) -> Weighed:
    return Weighed(*(_chosen(taken, new, old) for new, old in zip(there, here, strict=True)))


def _adapted(size: Values, log_change: Values) -> Values:
    return (size * size.__array_namespace__().exp(log_change)).clip(max=1.0)
