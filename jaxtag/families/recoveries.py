"""Brownie's and Seber's families, for tag recoveries alone."""

from jaxtag.design.parameters import Parameter
from jaxtag.engine.family import Family
from jaxtag.families.kinds import ModelWithCauses
from jaxtag.likelihoods import recovery


class Brownie(ModelWithCauses):
    """Brownie's model, for bands or tags that are reported from harvested animals.

    Args:
        data: A recovery matrix, or live-dead (LDLD) histories without recaptures.
        S: The formula for survival, which has no value in the last year.
        f: The formula for the recovery rate: being killed in a year, and having the mark reported. With kinds,
            each has its own.
        kinds: The causes of death, as in `{"cause": ["hunted", "other"]}`. By default they are those that `kind` read.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Brownie(jt.example("fish"), f="time").fit()
        >>> fit.real("S")[["estimate", "se"]].round(2)
           estimate    se
        0      0.61  0.01

    References:
        Brownie et al. (1985).
    """

    family = Family(
        parameters=(
            Parameter("S", per_time=True, start=0.6, in_last_interval=False, meaning="survival"),
            Parameter("f", start=0.08, meaning="recovery rate"),
        ),
        process=recovery.BROWNIE,
        method="the tag-recovery model of survival and recovery rates (Brownie et al. 1985)",
    )


class Seber(ModelWithCauses):
    """Seber's model, for marked animals that are found dead from any cause.

    Args:
        data: A recovery matrix, or live-dead (LDLD) histories without recaptures.
        S: The formula for survival.
        r: The formula for the probability that a death is reported, which may differ by kind.
        share: With kinds, the formula for each one's share of the deaths, as log odds against the first.
        kinds: The causes of death, as in `{"cause": ["hunted", "other"]}`. By default they are those that `kind` read.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Seber(jt.example("fish"), r="time").fit()
        >>> fit.real("S")[["estimate", "se"]].round(2)
           estimate    se
        0      0.61  0.01

    References:
        Seber (1970).
    """

    family = Family(
        parameters=(
            Parameter("S", per_time=True, start=0.6, meaning="survival"),
            Parameter("r", start=0.2, meaning="reporting probability"),
        ),
        process=recovery.SEBER,
        default_starts=3,
        method="the tag-recovery model of survival and reporting probabilities (Seber 1970)",
    )
