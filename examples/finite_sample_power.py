"""Sharing a fixed effort among the years of a small study, by the gradient of its power to find a decline in survival.

Each simulated study is fitted and tested, so the power is that of a study of this size, and not a large-sample limit.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtag as jt

YEARS = 5
TIME = np.arange(YEARS) - 2.0
model = jt.Study(jt.CJS, [100] * YEARS, {"Phi": 0.5, "p": 0.5}, Phi="time", p="time").model


def studies(level, trend, p):
    return model.distribution(Phi=jax.nn.sigmoid(level + trend * TIME), p=p)


def finds_the_decline(counts):
    """A one-sided test at 5%. The analysis knows nothing of the effort, so only the data depend on that."""
    start = {"level": 0.7, "trend": 0.0, "p": np.zeros(YEARS)}
    fit = jt.maximise(lambda x: studies(x["level"], x["trend"], jax.nn.sigmoid(x["p"])).log_prob(counts), start)
    return fit.converged & (fit.estimate["trend"] < -1.645 * fit.se["trend"])


def effort_of(plan):
    return YEARS * jax.nn.softmax(plan)


def power(plan, key):
    return jt.expectation(finds_the_decline, studies(0.7, -0.5, 1 - jnp.exp(-0.6 * effort_of(plan))), key, 250)


with_gradient = jax.jit(jax.value_and_grad(power))
optimiser = optax.adam(0.3)
# The first plan spends most of its effort early.
first = plan = jnp.linspace(2.0, -2.0, YEARS)
moments = optimiser.init(plan)
for step in range(10):
    _, gradient = with_gradient(plan, jax.random.key(step))
    updates, moments = optimiser.update(-gradient, moments)
    plan = optax.apply_updates(plan, updates)

for name, each in {"First": first, "Tuned": plan}.items():
    found = np.mean([with_gradient(each, jax.random.key(100 + seed))[0] for seed in range(4)])
    print(f"{name} effort {np.round(effort_of(each), 2)} has a power of {found:.2f}")
