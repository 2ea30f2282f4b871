"""A distribution whose values are known only up to a limit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ppnlme._distributions.tails import log_between, log_cdf, log_survival
from ppnlme._errors import ModelError, brief


class Censored(Distribution):
    """A NumPyro distribution whose values are recorded as a limit when they are at or beyond it.

    Such a value contributes the probability of that tail, and sampling clips to the limits. Each limit is a scalar or a
    value per row; an infinite or missing (NaN) one is no limit.

    Args:
        base: The distribution before censoring.
        lower: The lower limit, such as an assay's limit of quantification.
        upper: The upper limit, such as the end of follow-up.
        floor: The far end of the lower interval, Monolix's LIMIT: a censored value then contributes P(floor ≤ X ≤
            lower). It does not truncate `base`; for that, censor a `TruncatedNormal`.
        ceiling: The same for the upper interval.
        validate_args: As for any NumPyro distribution.

    Tails are computed on the log scale, accurately far out and with gradients in every parameter, for Normal, StudentT,
    Cauchy, Laplace, Logistic, Gumbel, Exponential, Weibull, Gompertz, Gamma, Beta, Poisson, negative binomial, Binomial
    and Geometric; for their monotone transforms, such as LogNormal; and for HalfNormal, HalfCauchy and
    `TruncatedDistribution`. Any other `base` needs a `cdf` method, and is only as precise as that.

    Examples:
        >>> import numpyro.distributions as dist
        >>> assay = Censored(dist.Normal(3.0, 1.0), lower=3.0)
        >>> round(float(jnp.exp(assay.log_prob(0.0))), 3)
        0.5
    """

    pytree_data_fields = ("base_dist", "lower", "upper", "floor", "ceiling")

    def __init__(
        self,
        base: Distribution,
        lower: Any = None,
        upper: Any = None,
        *,
        floor: Any = None,
        ceiling: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(base, Distribution):
            raise ModelError(f"Censored needs a NumPyro distribution, such as Normal(mean, sd), but got {brief(base)}.")
        if base.event_shape:
            raise ModelError(
                f"Censored needs a distribution of one number, but this {type(base).__name__} has event shape "
                f"{base.event_shape}. Censor each component, and call to_event on the result."
            )
        if (floor is not None and lower is None) or (ceiling is not None and upper is None):
            raise ModelError("Censored: `floor` needs `lower`, and `ceiling` needs `upper`. Give that limit too.")
        limits = {"floor": floor, "lower": lower, "upper": upper, "ceiling": ceiling}
        limits = {name: limit for name, limit in limits.items() if limit is not None}
        try:
            shape = jnp.broadcast_shapes(base.batch_shape, *(np.shape(limit) for limit in limits.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(limit)}" for name, limit in limits.items())
            raise ModelError(
                f"Censored: the shapes of the limits ({shapes}) do not fit the distribution's {base.batch_shape}. "
                "Give scalars, or a value per row."
            ) from None
        _check_order(limits)
        self.base_dist = base
        self.lower, self.upper, self.floor, self.ceiling = (
            None if limit is None else jnp.asarray(limit, float) for limit in (lower, upper, floor, ceiling)
        )
        super().__init__(shape, validate_args=validate_args)

    @property
    def support(self) -> Any:
        return self.base_dist.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        value = jnp.asarray(self.base_dist.expand(self.batch_shape).sample(key, sample_shape))
        lower, upper = self._limits()
        if lower is not None:
            value = jnp.where(value <= lower, lower.astype(value.dtype), value)
        if upper is not None:
            value = jnp.where(value >= upper, upper.astype(value.dtype), value)
        return value

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))
        base, (lower, upper) = self.base_dist, self._limits()
        # P(X ≥ x) is the survival function at x, or for counts at the count before.
        before = (lambda x: jnp.ceil(x) - 1) if base.is_discrete else (lambda x: x)
        tails = []
        try:
            # Rows that a tail does not apply to get an infinite limit, where it is constant and cannot make a NaN.
            if upper is not None:
                above = value >= upper
                low = jnp.where(above, before(upper), -jnp.inf)
                if self.ceiling is None:
                    tails.append((above, upper, log_survival(base, low)))
                else:
                    high = jnp.where(above & ~jnp.isnan(self.ceiling), self.ceiling, jnp.inf)
                    tails.append((above, upper, log_between(base, low, high)))
            if lower is not None:
                below = value <= lower
                high = jnp.where(below, lower, jnp.inf)
                if self.floor is None:
                    tails.append((below, lower, log_cdf(base, high)))
                else:
                    low = jnp.where(below & ~jnp.isnan(self.floor), before(self.floor), -jnp.inf)
                    tails.append((below, lower, log_between(base, low, high)))
        except NotImplementedError as error:
            raise ModelError(
                f"Censored cannot use this {type(base).__name__}: {error}. Choose a family that has a `cdf` method, or "
                "add the tail probability with numpyro.factor."
            ) from None

        # A censored value may be a code outside the support, such as 0 for a log-normal.
        measured = value
        for censored, limit, _ in tails:
            stand_in = jnp.where(self.support(limit) & jnp.isfinite(limit), limit, self.support.feasible_like(limit))
            measured = jnp.where(censored, stand_in.astype(value.dtype), measured)
        result = jnp.asarray(base.log_prob(measured))
        for censored, _, tail in tails:
            result = jnp.where(censored, tail, result)
        return result

    def _limits(self) -> tuple[Array | None, Array | None]:
        """The limits as values that `base` can take: for counts, the nearest censored count."""
        if not self.base_dist.is_discrete:
            return self.lower, self.upper
        return (
            None if self.lower is None else jnp.floor(self.lower),
            None if self.upper is None else jnp.ceil(self.upper),
        )


def _check_order(limits: dict[str, Any]) -> None:
    """Refuse limits in the wrong order, as far as their values are known before the program runs."""
    known = {name: np.asarray(limit, float) for name, limit in limits.items() if not isinstance(limit, jax.core.Tracer)}
    for first, second in (("floor", "lower"), ("lower", "upper"), ("upper", "ceiling")):
        if first in known and second in known:
            small, large = known[first], known[second]
            if np.any((small > large) & (np.isfinite(small) & np.isfinite(large))):
                raise ModelError(f"Censored: `{first}` is above `{second}`. The order is floor, lower, upper, ceiling.")
