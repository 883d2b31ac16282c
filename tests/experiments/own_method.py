"""A researcher's own methods: three functions each."""

import jax.numpy as jnp

import siita_jax as sj


def last_mean(rank=None, growth=1.0):
    """Predict the latest step's mean."""

    def step(state, entries, side=None):
        mean = growth * jnp.average(entries.values, weights=entries.weights)
        return mean, sj.Info(loss=jnp.zeros(()), diverged=jnp.array(False))

    return sj.Learner(
        init=lambda key, shape, side=None: jnp.zeros(()),
        step=step,
        predict=lambda state, indices, side=None: jnp.full(len(indices), state),
    )


def exploding(rank=None):
    return last_mean(growth=float("inf"))
