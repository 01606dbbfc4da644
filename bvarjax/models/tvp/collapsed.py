"""A TVP-VAR's densities with the path integrated out, whose slopes in the hyperparameters are far less noisy."""

from jax import Array

from bvarjax.core.sampler import Sampler
from bvarjax.models.tvp.sampler import Blocks, Data, State
from bvarjax.numerics.smoother import filter_walk


def without_path(blocks: Blocks) -> Sampler:
    """The `Model.collapsed` of a random walk. Given its key, the draw of the path is smooth in all the rest."""

    def log_prior(state: State, data: Data) -> Array:
        of_path = blocks.drift.log_prior(state.drift, state.path, blocks.given(state, data))
        return blocks.log_prior(state, data) - of_path

    def log_likelihood(state: State, data: Data) -> Array:
        given = blocks.given(state, data)
        omitted = blocks.log_likelihood(state, data) - blocks.path_likelihood(state.path, given, data)
        return filter_walk(*blocks.drift.system(state.drift, given)).log_likelihood + omitted

    return blocks.sampler()._replace(blocks=[blocks.path], log_prior=log_prior, log_likelihood=log_likelihood)
