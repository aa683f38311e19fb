"""The contingency tests of RELEASE and U-CARE, which need the data alone. No JAX."""
