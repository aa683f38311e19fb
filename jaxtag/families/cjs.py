"""The Cormack-Jolly-Seber family."""

from jaxtag.api.model import Model
from jaxtag.design.parameters import Parameter
from jaxtag.engine.family import Family
from jaxtag.likelihoods.cjs import PROCESS


class CJS(Model):
    """The Cormack-Jolly-Seber model, for marked animals that are recaptured or resighted alive.

    Args:
        data: Histories with a digit for each occasion, as in 0110.
        Phi: The formula for apparent survival: staying alive and in the study area for one unit of time.
        p: The formula for capture probability, from the second occasion on.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.CJS(jt.example("birds"), Phi="time", p="sex").fit()
        >>> fit.real("p")[["sex", "estimate", "se"]].round(2)
              sex  estimate    se
        0  Female      0.69  0.04
        1    Male      0.82  0.03

    References:
        Cormack (1964), Jolly (1965) and Seber (1965). Lebreton et al. (1992) describe its use with formulas.
    """

    family = Family(
        parameters=(
            Parameter("Phi", per_time=True, start=0.7, meaning="apparent survival"),
            Parameter("p", at="occasion", meaning="recapture probability"),
        ),
        process=PROCESS,
        method="the Cormack-Jolly-Seber model for live recaptures (Cormack 1964; Jolly 1965; Seber 1965)",
    )
