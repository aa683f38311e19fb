"""The settings of JAX on which jaxtag's numbers depend. A user's own program may have others."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from jaxtag.errors import JaxtagError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_STANDARD = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    # A seed gives the same draws everywhere.
    (jax.default_prng_impl, "threefry2x32"),
    (jax.threefry_partitionable, True),
    (jax.legacy_prng_key, "allow"),
    # A search finds the limits of a likelihood by stepping past them.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


@contextmanager
def standard_settings() -> Iterator[None]:
    """JAX's defaults, for this thread and this block alone.

    Without float64 it refuses. To turn that on for one block would leave the arrays around it rounded.
    """
    if not jax.enable_x64.value:
        raise JaxtagError(
            "JAX's float64 has been turned off, and without it estimates, standard errors and k come out wrong. Leave "
            "JAX_ENABLE_X64 and jax_enable_x64 as they are, or use jaxtag inside `with jax.enable_x64(True):`."
        )
    with ExitStack() as stack:
        for setting, value in _STANDARD:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def with_standard_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that uses JAX outside a compiled program."""

    @wraps(function)
    def decorated(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with standard_settings():
            return function(*arguments, **named)

    return decorated
