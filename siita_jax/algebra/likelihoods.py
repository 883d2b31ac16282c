"""How a model's score meets a value: the loss between them, and the mean that the score stands for.

Each loss is the negative log likelihood, less what it is for a perfect prediction. It is NaN for an impossible value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.special import logit, xlogy

from siita_jax.errors import InputError

EntryLoss = Callable[[Array, Array], Array]
_SIZE = 2.0  # Of the negative binomial, whose variance is mean + mean²/size.
_TINY = 1e-4


class Likelihood(NamedTuple):
    """`link` is the inverse of `mean`, and `support` says in words which values are possible."""

    loss: EntryLoss
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    support: str = ""


def identity(score: Array) -> Array:
    return score


def half_squared_error(score: Array, value: Array) -> Array:
    return 0.5 * (score - value) ** 2


def _bernoulli(score: Array, value: Array) -> Array:
    return jnp.where((value >= 0) & (value <= 1), jax.nn.softplus(score) - value * score, jnp.nan)


def _poisson(score: Array, value: Array) -> Array:
    return jnp.exp(score) - value * score + xlogy(value, value) - value


def _negative_binomial(score: Array, value: Array) -> Array:
    total = value + _SIZE
    return total * (jnp.logaddexp(score, jnp.log(_SIZE)) - jnp.log(total)) - value * score + xlogy(value, value)


def _gamma(score: Array, value: Array) -> Array:
    return value * jnp.exp(-score) + score - jnp.log(value) - 1


def _log(mean: Array) -> Array:
    return jnp.log(jnp.where(mean > 0, mean, _TINY))


LIKELIHOODS = {
    "gaussian": Likelihood(half_squared_error, identity, identity),
    "huber": Likelihood(optax.huber_loss, identity, identity),
    "bernoulli": Likelihood(_bernoulli, jax.nn.sigmoid, lambda p: logit(p.clip(_TINY, 1 - _TINY)), "from 0 to 1"),
    "poisson": Likelihood(_poisson, jnp.exp, _log, "from 0"),
    "negative_binomial": Likelihood(_negative_binomial, jnp.exp, _log, "from 0"),
    "gamma": Likelihood(_gamma, jnp.exp, _log, "above 0"),
}


def _inverse(mean: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Of a rising function, by bisection on a scale that reaches ±1e8. A value that it never takes is moved inside."""

    def link(wanted: Array) -> Array:
        lowest, highest = mean(jnp.array([-1e8, 1e8], wanted.dtype))
        wanted = jnp.where(wanted <= lowest, lowest + _TINY, jnp.where(wanted >= highest, highest - _TINY, wanted))

        def halve(number: Array, place: Array) -> Array:
            return place + 10 * 0.5**number * jnp.where(mean(jnp.sinh(place)[None])[0] < wanted, 1, -1)

        return jnp.sinh(lax.fori_loop(0, 30, halve, jnp.zeros_like(wanted)))

    return link


def likelihood_of(given: Any) -> Likelihood:
    """From a name, or from a pair of `loss(scores, values)` and a rising `mean(scores)`."""
    if isinstance(given, Likelihood):
        return given
    if isinstance(given, str) and (name := given.lower().replace(" ", "_").replace("-", "_")) in LIKELIHOODS:
        return LIKELIHOODS[name]
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given)):
        return Likelihood(given[0], given[1], _inverse(given[1]))
    raise InputError(f"`likelihood` is one of {', '.join(LIKELIHOODS)}, or a pair (loss, mean); got {given!r}.")
