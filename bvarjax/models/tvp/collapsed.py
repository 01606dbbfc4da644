"""A TVP-VAR's densities with the path integrated out, whose slopes in the hyperparameters are far less noisy."""

from jax import Array

from bvarjax.core.sampler import Sampler
from bvarjax.models.tvp.sampler import Blocks, Data, State
from bvarjax.numerics.smoother import Filtered, filter_walk


def without_path(blocks: Blocks) -> Sampler:
    """The `Model.collapsed` of a random walk. Given its key, the draw of the path is smooth in all the rest."""

    def filtered(state: State, data: Data) -> Filtered:
        return filter_walk(*blocks.drift.system(state.drift, blocks.given(state, data)))

    def path(key: Array, state: State, data: Data) -> State:
        return blocks.with_new_path(key, state, blocks.given(state, data), filtered(state, data))

    def log_prior(state: State, data: Data) -> Array:
        return blocks.log_prior(state, data) - blocks.drift.log_prior(
            state.drift, state.path, blocks.given(state, data)
        )

    def log_likelihood(state: State, data: Data) -> Array:
        omitted = blocks.log_likelihood(state, data) - blocks.path_likelihood(
            state.path, blocks.given(state, data), data
        )
        return filtered(state, data).log_likelihood + omitted

    return blocks.sampler()._replace(blocks=[path], log_prior=log_prior, log_likelihood=log_likelihood)
