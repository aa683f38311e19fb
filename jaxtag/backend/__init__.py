"""Models as parts of a JAX or NumPyro program: distributions of their data, and a differentiable fit."""
