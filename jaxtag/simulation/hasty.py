"""Programs that run too briefly to repay the compiler's polish."""

from functools import cached_property
from typing import Any

import jax

from jaxtag.inference.cache import Program, compiler_options


class Hasty(Program):
    """Compiles in less than half the time, and runs a few times slower."""

    @cached_property
    def jitted(self) -> Any:
        options = compiler_options() | {"xla_backend_optimization_level": 0}
        return jax.jit(self.function, static_argnums=range(self.static), compiler_options=options)
