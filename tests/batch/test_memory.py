import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

from bvarjax.batch import memory
from bvarjax.core import program

SIZE = 200


def test_a_chunk_is_narrowed_until_its_workspace_fits(monkeypatch):
    """Arguments and results are tiny, and each item needs a SIZE by SIZE matrix in between."""
    monkeypatch.setattr(memory, "usable", lambda mesh: 3e6)

    def checked(rows):
        jitted = jax.jit(jax.vmap(lambda x: jnp.sort(jnp.outer(x, x), axis=1)[:, 0]))
        return memory.Checked(jitted, Mesh(jax.devices()[:1], ("item",)))(rows)

    rows = np.ones((64, SIZE), "float32")
    with pytest.raises(memory.TooWide, match="can spare 0.003 GB") as refusal:
        checked(rows)
    assert pickle.loads(pickle.dumps(refusal.value)).needed >= 64 * 4 * SIZE**2
    width = memory.narrower(64, 1, refusal.value)
    assert 4 <= width <= 3e6 / (4 * SIZE**2)
    np.testing.assert_array_equal(checked(rows[:width]), rows[:width])
    built = program.programs_built
    np.testing.assert_array_equal(checked(2 * rows[:width]), 4 * rows[:width])
    assert program.programs_built == built


@pytest.mark.parametrize(
    ("width", "error", "expected"),
    [
        (20, memory.TooWide(10, 3), 6),
        (20, memory.TooWide(1000, 1), 2),
        (2, memory.TooWide(10, 3), None),
        (10, RuntimeError("RESOURCE_EXHAUSTED: out of memory"), 4),
        (2, RuntimeError("RESOURCE_EXHAUSTED: out of memory"), None),
        (20, ValueError("something else"), None),
        (20, None, None),
    ],
)
def test_a_narrower_chunk_has_an_equal_share_for_each_of_two_devices(width, error, expected):
    assert memory.narrower(width, 2, error) == expected
