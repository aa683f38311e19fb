"""Opening saved results."""

import os
from collections.abc import Mapping
from typing import Any

from jaxtag.api.fit import fit_of
from jaxtag.api.model import Model
from jaxtag.api.result import record_of
from jaxtag.api.selection import Selection
from jaxtag.engine.model import sharing
from jaxtag.errors import JaxtagError
from jaxtag.output.saved.archive import Archive, reading
from jaxtag.output.saved.fits import read_solutions
from jaxtag.output.saved.models import SavedModel, read_models

Families = Mapping[str, type[Model]]


def open_result(path: str | os.PathLike[str], built_in: Families, own: Families) -> Any:
    """A file names its family, and only these names mean anything: nothing is imported at a file's word."""
    with reading(path) as archive:
        record = archive.record
        if record["kind"] not in ("fit", "selection", "posterior"):
            raise JaxtagError(f"it holds a '{record['kind']}', which this version cannot open. Upgrade jaxtag.")
        models = _models(archive, built_in, own)
        if record["kind"] == "posterior":
            return _posterior(archive, *models)
        solutions = read_solutions(archive, [record_of(model) for model in models])
        fits = [fit_of(model, each).with_c_hat(c_hat) for model, (each, c_hat) in zip(models, solutions, strict=True)]
        return (
            fits[0] if record["kind"] == "fit" else Selection(fits, record["criterion"], _failures=record["failures"])
        )


def _models(archive: Archive, built_in: Families, own: Families) -> list[Model]:
    # Models that differ only in their formulas share their designs, as they did when they were fitted.
    shared: dict[str, dict] = {}

    def built(saved: SavedModel) -> Model:
        name = saved.family
        families = built_in if saved.built_in else own
        if name not in families:
            remedy = "Upgrade jaxtag." if saved.built_in else f"Open it with jaxtag.load(path, family={name})."
            raise JaxtagError(f"it holds a model of the family {name}, which is not one of jaxtag's own. {remedy}")
        data: Any = {key: built(part) for key, part in saved.parts.items()} or saved.data
        with sharing(shared.setdefault(saved.key, {})):
            model = families[name](data, **dict(**saved.options, **saved.formulas))
        if saved.knots_from_all_terms and record_of(model).has_basis:
            record_of(model).take_knots_from_all_terms()
        if record_of(model).structure.latent and not saved.matches(record_of(model)):
            record_of(model).list_every_level()
        saved.check(record_of(model))
        return model

    return list(map(built, read_models(archive)))


def _posterior(archive: Archive, model: Model) -> Any:
    from jaxtag.api.posterior import Posterior
    from jaxtag.output.saved.posterior import restore

    arguments, redundancy = restore(archive, record_of(model))
    posterior = Posterior(model, *arguments)
    record_of(posterior).redundancy = redundancy
    return posterior
