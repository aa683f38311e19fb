"""The commands that estimate: fit, select and sample."""

import math
from typing import Annotated

import jaxtag
from jaxtag.cli import models, showing, words
from jaxtag.cli.files import Writing
from jaxtag.cli.flags import CHat, Family, File, Formulas, Modelling, Progress, Reading, Seed, Starts, Texts, flag
from jaxtag.cli.showing import Checks, Details, RankingFlags


def fit(
    family: Family,
    file: File,
    formulas: Formulas = None,
    *,
    starts: Starts = None,
    seed: Seed = 0,
    c_hat: CHat = None,
    max_iterations: Annotated[int | None, flag("The most steps that a search may take.", "N")] = None,
    progress: Progress = None,
    reading: Reading,
    modelling: Modelling,
    writing: Writing,
    details: Details,
) -> None:
    """Fit one model by maximum likelihood."""
    c_hat = models.check_c_hat(c_hat)
    writing.check([file, modelling.occasions, *reading.files], showing.table_names(details, RankingFlags()))
    model = models.build(family, file, formulas, reading, modelling)
    showing.check_parameters(model, writing, details, RankingFlags())
    limit = {} if max_iterations is None else {"max_iterations": max_iterations}
    fit = model.fit(starts, seed=seed, c_hat=c_hat, progress=progress, **limit)
    showing.present(fit, writing, details, RankingFlags())


def select(
    family: Family,
    file: File,
    formulas: Formulas = None,
    *,
    criterion: Annotated[str, flag("aic or aicc. With --c-hat they become QAIC and QAICc.", "NAME")] = "aicc",
    c_hat: CHat = None,
    starts: Starts = None,
    seed: Seed = 0,
    reading: Reading,
    modelling: Modelling,
    writing: Writing,
    ranking: RankingFlags,
    details: Details,
    progress: Progress = None,
) -> None:
    """Fit every combination of the formulas, rank the models, and show the best."""
    models.check_whole_path(file, formulas)
    name, found, c_hat = words.require_family(family), words.formulas(formulas or ()), models.check_c_hat(c_hat)
    models.check_rank(ranking.show, math.prod(len(set(own)) for own in found.values()))
    writing.check([file, modelling.occasions, *reading.files], showing.table_names(details, ranking))
    data = models.read(file, reading)
    declared, options = models.declare(name, found, modelling, data)
    if details.profile or ranking.average or writing.plot_parameter:
        shared = {option: value for option, value in options.items() if len(found.get(option, ())) < 2}
        showing.check_parameters(declared(data, **shared), writing, details, ranking)
    selection = jaxtag.select(declared, data, criterion, c_hat, starts=starts, seed=seed, progress=progress, **options)
    showing.present(selection, writing, details, ranking)


def sample(
    family: Family,
    file: File,
    formulas: Formulas = None,
    *,
    draws: Annotated[int, flag("Draws kept from each chain.", "N")] = 1000,
    warmup: Annotated[int, flag("Draws of each chain that tune the sampler.", "N")] = 1000,
    chains: Annotated[int, flag("How many chains to run.", "N")] = 4,
    seed: Seed = 0,
    prior: Annotated[
        Texts, flag('On a real value, "p=Beta(2, 2)"; on a term, "Phi:mass=Normal(0, 0.1)".', "NAME=PRIOR")
    ] = None,
    target_accept: Annotated[float, flag("Raise it against divergences.", "X")] = 0.9,
    centred: Annotated[bool, flag("Sample random effects as they are, unscaled.", None, "--centred")] = False,
    reading: Reading,
    modelling: Modelling,
    writing: Writing,
    coef: showing.Coef = False,
    checks: Checks,
    progress: Progress = None,
) -> None:
    """Sample the posterior of one model with NUTS."""
    priors = words.priors(prior or ())
    writing.check([file, modelling.occasions, *reading.files], showing.TABLES)
    model = models.build(family, file, formulas, reading, modelling)
    showing.check_parameters(model, writing, Details(), RankingFlags())
    posterior = model.sample(
        draws, warmup, chains, seed, priors, progress=progress, target_accept=target_accept, centred=centred
    )
    showing.present(posterior, writing, Details(coef), RankingFlags(), checks)
