"""Fit one series."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jaxtyping import Array

from .._inputs import Numbers, as_array, check_observations, shape_error
from .estimate import Options, estimate, explore
from .families import Family, Panel, Structural, family_of
from .result import Fit


def fit(
    model: Any,
    y: Numbers,
    *,
    params: Any = None,
    log_prior: Callable[[Any], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    form: str | None = None,
) -> Fit:
    """Learn the parameters θ that maximise log p(y | θ), plus any log-prior."""
    family, dtype = family_of(model, params, y, form)
    y = as_array("y", y, dtype)
    if y.ndim not in (1, 2) or (isinstance(family, Structural) and y.shape[1:] not in ((), (1,))):
        error = shape_error(
            "y", y.shape, ("T",), ("T", 1 if isinstance(family, Structural) else "m")
        )
        raise ValueError(f"{error}. For many series use jaxkf.batch or jaxkf.fit_shared")
    check_observations("y", y)
    options = Options(log_prior, optimizer, max_steps)
    run = (
        _fit_compiled
        if isinstance(family, Structural) and log_prior is None
        else jax.jit(lambda f, p, o: _fit(f, p, o), static_argnums=2)
    )
    numbers = run(family, y.reshape(1, len(y), -1), options)
    states = (
        ()
        if not isinstance(family, Structural)
        else tuple((k, v.start, v.stop) for k, v in family.spec.states.items())
    )
    return Fit(**numbers, model=family.model(numbers["params"]), _states=states)


def _fit(family: Family, panel: Panel, options: Options) -> dict[str, Any]:
    problem = family.problem(panel)

    def evaluate(params: Any) -> Any:
        return problem.terms(params, problem.panel[0])

    return estimate(evaluate, explore(evaluate, problem, options), panel, options)


_fit_compiled = jax.jit(_fit, static_argnums=2)
