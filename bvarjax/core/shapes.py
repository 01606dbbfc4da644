"""Names for the shapes of arrays that many signatures share. They document the code, and are not checked."""

from typing import Any, TypeAlias

from jaxtyping import Array, Float, PRNGKeyArray

from bvarjax.core.types import AnyArray

Key: TypeAlias = PRNGKeyArray
Scalar: TypeAlias = Float[Array, ""]
BySeries: TypeAlias = Float[Array, " series"]
Coefs: TypeAlias = Float[Array, "regressors series"]
Square: TypeAlias = Float[Array, "series series"]
Dated: TypeAlias = Float[Array, "dates series"]

Mask: TypeAlias = Float[Array, " dates"]
"""One at each observed date, and zero at each that only pads the sample."""

DatedCoefs: TypeAlias = Float[Array, "#dates regressors series"]
DatedSquare: TypeAlias = Float[Array, "#dates series series"]
"""A matrix for each date, or a single one that serves all dates."""

DatedScale: TypeAlias = Float[Array, " dates #series"]
"""A factor for each date and series, or a single column that serves all series."""

Covariances: TypeAlias = Float[AnyArray, "draws series series"]

Stacked: TypeAlias = Float[Array, " coefs"]
StackedSquare: TypeAlias = Float[Array, "coefs coefs"]
StackedPath: TypeAlias = Float[Array, "dates_and_start coefs"]
"""A VAR's coefficients, stacked equation by equation, at dates 0..T."""

Params: TypeAlias = dict[str, Array]
"""One value of each parameter, by name."""

Now: TypeAlias = dict[str, Any]
"""What is known at one date, by name, in NumPy's arrays or in JAX's.

Each array has a leading axis of draws, or of length one where all draws share it. A single number is (draws, 1).
"""
