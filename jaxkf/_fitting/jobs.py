"""Tell apart the three things that `fit` can be given."""

from collections.abc import Callable
from typing import Any

from .._components.sums import Components
from .._inputs import float_type, require
from .._linalg import DType
from .._statespace.model import Model
from .built import built_job, replacing
from .problem import Job, Panel
from .structural import chosen_for, structural_job


def job_of(
    model: Any, params: Any, y: Any, as_panel: Callable[[DType, int], Panel], form: str | None
) -> Job:
    """The job that `fit` was given. `as_panel` checks y, for a precision and number of outputs."""
    if isinstance(model, Components):
        chosen = chosen_for(model, params)
        panel = as_panel(float_type(y, model._features), model._outputs or 1)
        return structural_job(model, chosen, panel, form)
    if isinstance(model, Model):
        return built_job(*replacing(model, params), y, as_panel, form)
    require(
        callable(model),
        "model must be a sum of jaxkf.components, a model, or a function from params to a "
        f"model; got {type(model).__name__}",
    )
    require(
        getattr(model, "__module__", None) != "jaxkf.components",
        "model is a function of jaxkf.components; call it, as in components.level()",
    )
    return built_job(model, params, y, as_panel, form)
