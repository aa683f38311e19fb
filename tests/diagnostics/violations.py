"""Tag returns of a simulated fishery in which one assumption fails, worked out without jaxtag's likelihood."""

import numpy as np

import jaxtag as jt

F = np.array([0.2, 0.25, 0.3, 0.35, 0.3, 0.22, 0.18, 0.2])
M, REPORTING, FIRST_YEAR = 0.2, 0.4, 2011
VIOLATIONS = ("non-mixing", "permanent emigration", "tag-induced mortality", "change in natural mortality")
MODELS = {
    "instantaneous rates": lambda data: jt.InstantaneousRates(data, F="time", fixed={"reporting": REPORTING}),
    "Brownie": lambda data: jt.Brownie(data, S="time", f="time"),
}


def chances(violation=None, releases=8):
    """The probability [releases, years] of each recovery."""
    cells = np.zeros((releases, len(F)))
    for release in range(releases):
        # A third of the fourth release dies of its tagging.
        alive = 2 / 3 if violation == "tag-induced mortality" and release == 3 else 1.0
        for year in range(release, len(F)):
            fishing, natural = F[year], M
            if violation == "non-mixing" and year == release:
                fishing *= 2 / 3
            if violation == "change in natural mortality" and year >= 4:
                natural *= 2
            # From their fourth year at large, animals also leave at a rate of 0.6.
            if violation == "permanent emigration" and year - release >= 3:
                natural += 0.6
            survival = np.exp(-fishing - natural)
            cells[release, year] = alive * REPORTING * fishing / (fishing + natural) * (1 - survival)
            alive *= survival
    return cells


def returns(violation=None, released=1500, releases=8, generator=None):
    """The expected recovery matrix, or with a generator a random one."""
    cells = chances(violation, releases)
    if generator is None:
        counts = released * cells
    else:
        counts = generator.multinomial(released, np.column_stack([cells, 1 - cells.sum(axis=1)]))[:, :-1]
    return jt.Recoveries(counts, np.full(releases, released), begin_time=FIRST_YEAR)


LIVE_VIOLATIONS = ("transients", "trap response", "heterogeneity")
SURVIVAL = np.array([0.72, 0.65, 0.68, 0.76, 0.7, 0.74, 0.68])


def recaptures(violation, generator, released=80):
    """Live histories, drawn animal by animal."""
    first = np.repeat(np.arange(len(SURVIVAL)), released)
    seen, alive = np.arange(len(SURVIVAL) + 1) == first[:, None], np.ones(len(first), dtype=bool)
    if violation == "transients":
        alive = generator.random(len(first)) > 0.35
    own = generator.choice([0.2, 0.8], len(first)) if violation == "heterogeneity" else np.full(len(first), 0.5)
    for step, survival in enumerate(SURVIVAL):
        p = np.where(seen[:, step], 0.65, 0.35) if violation == "trap response" else own
        alive &= (step < first) | (generator.random(len(first)) < survival)
        seen[:, step + 1] |= alive & (step >= first) & (generator.random(len(first)) < p)
    return jt.Histories(seen.astype(int), layout="LLLL")


STRATUM_SURVIVAL = np.array([0.8, 0.7, 0.75])
STRATUM_CAPTURE = np.array([0.6, 0.4, 0.5])
MOVES = np.array([[0.6, 0.25, 0.15], [0.2, 0.6, 0.2], [0.15, 0.3, 0.55]])


def movements(violation, generator, released=150, strata=3, occasions=6):
    """Live histories with strata, drawn animal by animal. With memory, the odds of the stratum before are tripled."""
    first = np.repeat(np.arange(occasions - 1), released)
    now = generator.integers(strata, size=len(first))
    before = np.full(len(first), -1)
    seen = np.where(np.arange(occasions) == first[:, None], now[:, None] + 1, 0)
    alive = generator.random(len(first)) > (0.35 if violation == "transients" else 0)
    for step in range(occasions - 1):
        marked = first <= step
        alive &= ~marked | (generator.random(len(first)) < STRATUM_SURVIVAL[now])
        odds = MOVES[now, :strata] * np.where((violation == "memory") & (np.arange(strata) == before[:, None]), 3, 1)
        after = np.argmax(np.log(odds) + generator.gumbel(size=odds.shape), axis=1)
        before = np.where(marked, now, -1)
        now = np.where(marked, after, now)
        p = STRATUM_CAPTURE[now] + (violation == "trap response") * np.where(seen[:, step], 0.15, -0.15)
        seen[:, step + 1] += (now + 1) * (alive & marked & (generator.random(len(first)) < p))
    return jt.Histories(["".join(row) for row in np.array(list("0ABC"))[seen]], layout="LLLL")
