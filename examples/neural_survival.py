"""Survival as a small neural network of each bird's mass, trained with Optax. The birds are simulated."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxtag as jt

BIRDS, OCCASIONS, UNITS = 4000, 6, 8


def true_survival(mass):
    """Highest for birds a little heavier than the mean."""
    return 0.35 + 0.5 * np.exp(-((mass - 0.5) ** 2))


def network(weights, mass):
    hidden = jnp.tanh(mass[:, None] * weights["inner"] + weights["bias"])
    return jax.nn.sigmoid(hidden @ weights["outer"] + weights["level"])


generator = np.random.default_rng(1)
mass = generator.normal(size=BIRDS)
releases = np.eye(OCCASIONS, dtype=int)[generator.integers(OCCASIONS - 1, size=BIRDS)]
model = jt.CJS(jt.Histories(releases, covariates={"mass": mass}, layout="LLLL"), Phi="mass")
# With real data, these are `model.observed`.
histories = model.distribution(Phi=true_survival(mass), p=0.6).sample(jax.random.key(1))


def loss(weights):
    birds = model.distribution(Phi=network(weights, mass), p=jax.nn.sigmoid(weights["p"]))
    return -birds.log_prob(histories) / BIRDS


optimiser = optax.adamw(0.03, weight_decay=0.02)


def train(state, _):
    weights, moments = state
    updates, moments = optimiser.update(jax.grad(loss)(weights), moments, weights)
    return (optax.apply_updates(weights, updates), moments), None


weights = {name: generator.normal(size=UNITS) for name in ("inner", "bias")}
weights |= {"outer": np.zeros(UNITS), "level": np.zeros(()), "p": np.zeros(())}
(weights, _), _ = jax.lax.scan(train, (weights, optimiser.init(weights)), length=400)

grid = np.linspace(-2, 2, 81)
learnt = network(weights, grid)
print(f"Capture probability {jax.nn.sigmoid(weights['p']):.2f}, where the truth is 0.60")
print(f"The curve is nowhere further than {np.abs(learnt - true_survival(grid)).max():.2f} from the truth")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(grid, true_survival(grid), "--", color="grey", label="The truth")
axes.plot(grid, learnt, label="The network")
axes.set(xlabel="Mass, in standard deviations", ylabel="Apparent survival", title="Simulated birds", ylim=(0, 1))
axes.legend()
figure.savefig("neural_survival.png", dpi=150)
