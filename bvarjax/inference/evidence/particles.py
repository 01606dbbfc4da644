"""The Markov moves of annealed importance sampling, for a group of particles at once.

Their target is the importance density times the importance weight raised to a power between zero and one. A particle is
held as the standard normals and uniforms from which the importance density makes the unknowns.

The normals move by Hamiltonian Monte Carlo with single steps and partial momentum refreshment (Horowitz 1991). Their
standard normal density is integrated exactly, as a rotation, so only the weight causes rejections. A rejection reverses
the momentum, so the accept decisions use the non-reversible uniform variable of Neal (2020, arXiv:2001.11950), which
groups rejections together. The uniforms move by redrawing a random share of them.

The moves take NumPy's arrays or JAX's. Annealing calls the compiled integrand between them, which spares it a second
compilation, and the optimiser compiles them into its chain.
"""

from collections.abc import Callable
from typing import NamedTuple

from bvarjax.core.types import Values
from bvarjax.inference.evidence.importance import Weighed
from bvarjax.numerics.either_library import Noise

_STEPS_TAKEN, _REDRAWS_TAKEN = 0.85, 0.4
_FRICTION = 0.6
_SLICE_DRIFT = 0.07
_IMPOSSIBLE = -1e30
_LARGEST_PULL = 1e3


class Particles(NamedTuple):
    """The state of the chains, each a row."""

    normals: Values
    uniforms: Values
    momentum: Values
    slice: Values
    here: Weighed
    angle: Values  # about that of a Hamiltonian step
    share: Values  # of the uniforms that one move draws again


class Proposal(NamedTuple):
    """The points to weigh, and the state that follows from their weights."""

    normals: Values
    uniforms: Values
    decided: Callable[[Weighed], Particles]


Move = Callable[[Particles, Noise, float, float], Proposal]
"""(particles, noise, power, gain). With a gain the move's size adapts, and the target is no longer kept exactly."""


def moves(particles: Particles) -> list[Move]:
    """Those that have something to move."""
    return [
        move
        for move, points in ((hamiltonian_step, particles.normals), (redraw_uniforms, particles.uniforms))
        if points.size
    ]


def tamed(weighed: Weighed) -> Weighed:
    """With finite weights and pulls."""
    xp = weighed.pull.__array_namespace__()
    log_weight = xp.where(xp.isfinite(weighed.log_weight), xp.maximum(weighed.log_weight, _IMPOSSIBLE), _IMPOSSIBLE)
    return Weighed(log_weight, xp.nan_to_num(weighed.pull).clip(-_LARGEST_PULL, _LARGEST_PULL), weighed.score)


def stay(particles: Particles, noise: Noise, power: float, gain: float) -> Proposal:
    """Weigh the points again, after the hyperparameters have changed."""
    return Proposal(particles.normals, particles.uniforms, lambda there: particles._replace(here=there))


def hamiltonian_step(particles: Particles, noise: Noise, power: float, gain: float) -> Proposal:
    """The move of the normals."""
    xp, here = particles.normals.__array_namespace__(), particles.here
    angle = particles.angle * (0.4 + noise.random((len(particles.normals), 1)))
    kept = xp.exp(-_FRICTION * angle)
    start = kept * particles.momentum + xp.sqrt(1 - kept**2) * noise.standard_normal(particles.normals.shape)
    kicked = start + angle / 2 * power * here.pull
    normals = xp.cos(angle) * particles.normals + xp.sin(angle) * kicked

    def decided(there: Weighed) -> Particles:
        end = xp.cos(angle) * kicked - xp.sin(angle) * particles.normals + angle / 2 * power * there.pull
        spent = xp.sum(normals**2 + end**2 - particles.normals**2 - start**2, axis=1) / 2
        ratio = xp.exp(xp.clip(power * (there.log_weight - here.log_weight) - spent, -700, 700))
        level = (particles.slice + 1 + _SLICE_DRIFT) % 2 - 1
        taken = xp.abs(level) < ratio
        return particles._replace(
            normals=_chosen(taken, normals, particles.normals),
            momentum=_chosen(taken, end, -start),
            slice=_chosen(taken, level / ratio, level),
            here=_reached(taken, there, here),
            angle=_adapted(particles.angle, gain * (xp.minimum(ratio, 1).mean() - _STEPS_TAKEN)),
        )

    return Proposal(normals, particles.uniforms, decided)


def redraw_uniforms(particles: Particles, noise: Noise, power: float, gain: float) -> Proposal:
    """The move of the uniforms."""
    xp, here = particles.uniforms.__array_namespace__(), particles.here
    drawn, fresh = noise.random((2, *particles.uniforms.shape))
    uniforms = xp.where(drawn < particles.share, fresh, particles.uniforms)

    def decided(there: Weighed) -> Particles:
        chance = xp.exp(xp.minimum(power * (there.log_weight - here.log_weight), 0))
        taken = noise.random(chance.shape) < chance
        return particles._replace(
            uniforms=_chosen(taken, uniforms, particles.uniforms),
            here=_reached(taken, there, here),
            share=_adapted(particles.share, gain * (chance.mean() - _REDRAWS_TAKEN)),
        )

    return Proposal(particles.normals, uniforms, decided)


def _chosen(taken: Values, new: Values, old: Values) -> Values:
    return taken.__array_namespace__().where(taken, new.T, old.T).T


def _reached(taken: Values, there: Weighed, here: Weighed) -> Weighed:
    return Weighed(*(_chosen(taken, new, old) for new, old in zip(there, here, strict=True)))


def _adapted(size: Values, log_change: Values) -> Values:
    return (size * size.__array_namespace__().exp(log_change)).clip(max=1.0)
