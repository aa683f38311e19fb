"""An integrated population model with density-dependent survival, by NUTS and by maximum likelihood. Simulated data.

Yearly counts say how many birds there are, and marked birds say how well they survive. The two share one survival.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jaxtag as jt

YEARS = 12
TRUTH = {"a": 0.5, "b": -1.0, "recruits": 0.45, "p": 0.6, "first": 40.0}

# The formula says only that survival may vary by year. The plan's own values play no part below.
marks = jt.Study(jt.CJS, [60] * (YEARS - 1), {"Phi": 0.5, "p": 0.5}, Phi="time").model


def population(counts=None, recaptures=None):
    a = numpyro.sample("a", dist.Normal(0, 2))
    b = numpyro.sample("b", dist.Normal(0, 2))
    recruits = numpyro.sample("recruits", dist.Uniform(0, 2))
    p = numpyro.sample("p", dist.Uniform(0, 1))
    first = numpyro.sample("first", dist.Uniform(1, 200))

    def year(N, _):
        Phi = jax.nn.sigmoid(a + b * (N - 100) / 100)
        return N * (Phi + recruits), (N, Phi)

    _, (N, Phi) = jax.lax.scan(year, first, length=YEARS)
    numpyro.sample("counts", dist.Poisson(N).to_event(1), obs=counts)
    numpyro.sample("recaptures", marks.distribution(Phi=Phi[:-1], p=p), obs=recaptures)


drawn = numpyro.handlers.trace(numpyro.handlers.seed(numpyro.handlers.condition(population, TRUTH), 1)).get_trace()
# With real data, `recaptures` is `marks.observed`.
data = {name: np.asarray(drawn[name]["value"]) for name in ("counts", "recaptures")}

sampler = MCMC(NUTS(population, dense_mass=True), num_warmup=400, num_samples=600, progress_bar=False)
sampler.run(jax.random.key(0), **data)
draws = sampler.get_samples()

start = {"a": 0.0, "b": 0.0, "recruits": 0.5, "p": 0.5, "first": 50.0}
mode = jax.jit(lambda start: jt.maximise(lambda values: log_density(population, (), data, values)[0], start))(start)

for name, truth in TRUTH.items():
    by_nuts = f"{jnp.mean(draws[name]):.3f} ({jnp.std(draws[name]):.3f})"
    print(f"{name}: truth {truth}, maximum {mode.estimate[name]:.3f} ({mode.se[name]:.3f}), NUTS {by_nuts}")
