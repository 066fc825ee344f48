"""The model whose regimes are other models."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array

from ... import _running as running
from ..._gaussian import declared_float, precision
from ..._inputs import Numbers, as_array, is_traced, require
from ..._optimiser.constraints import check_probabilities
from ..._pytree import changed, record, set_fields
from ..model import KnownStructure, Model, ready
from .mixture import Mixture, first_log_probabilities, mixture_of

_log_first = running.jit(first_log_probabilities)


@record
class SwitchingModel(Model):
    """At each step one of some models holds, and a Markov chain says which.

    A step's regime gives its observation, and the transition that led to it. `filter` is the
    interacting multiple model filter, and `smooth` goes back over it. Their results, and those of
    `forecast`, have the moments over all the regimes, and the `probabilities` of each.

    Args:
        models: a `LinearModel` or a `NonlinearModel` for each regime, with the same states and
            outputs. Each one's prior is that of the first state in that regime.
        switches: entry (i, j) is the probability that regime j comes next after regime i.
        initial: the first regime's probabilities, or its index. By default they are the chain's
            stationary ones.

    For `predict` and `update`, start from the model's `prior`. Such a state has a `mean`, a `cov`,
    the `probabilities`, and the Gaussians of the `regimes`. `simulate` gives a pair that also has
    the `regimes` that were drawn.

    >>> low, high = (jaxkf.LinearModel(0, 0, 0, 1.0, observation_offset=x) for x in (0.0, 5.0))
    >>> model = jaxkf.SwitchingModel([low, high], [[0.9, 0.1], [0.1, 0.9]])
    >>> print(jaxkf.filter(model, [0.3, -0.8, 4.6, 5.1]).probabilities.argmax(axis=1))
    [0 0 1 1]
    """

    models: tuple[Model, ...]
    switches: Array
    initial: Array | None

    def __init__(self, models: Sequence[Model], switches: Numbers, initial: Numbers = None) -> None:
        require(
            isinstance(models, list | tuple)
            and len(models) > 0
            and all(isinstance(x, Model) and x._chain is None for x in models),
            "models must be a list of LinearModel or NonlinearModel, one for each regime",
        )
        given, count = (tuple(models), switches, initial), len(models)
        dtype = precision(given)
        # A nonlinear model's functions are traced again, should its precision have changed.
        regimes = tuple(x if x._known and x._dtype == dtype else ready(x, given) for x in models)
        regimes = tuple(x.replace() if callable(x.transition) else x for x in regimes)
        _check_alike(regimes)

        switches = as_array("switches", switches, dtype, (count, count))
        check_probabilities("switches", switches)
        if initial is not None:
            initial = as_array("initial", initial, dtype)
            if initial.ndim == 0:
                initial = (initial == np.arange(count, dtype=dtype)).astype(dtype)
                require(initial.any(), f"initial must be probabilities, or an index below {count}")
            check_probabilities("initial", as_array("initial", initial, dtype, (), (count,)))
        known = KnownStructure(declared_float(given), patterns={})
        set_fields(self, models=regimes, switches=switches, initial=initial, _known=known)

    @property
    def prior(self) -> Mixture:  # type: ignore[override]
        """The state at the first observation."""
        priors = tuple(model.prior for model in self.models)
        return mixture_of(priors, _log_first(self.switches, self.initial), self._state_angles)

    def replace(self, **parts: Any) -> Self:
        """The same model with some parts changed. A `prior` is a state, as `predict` gives it."""
        if "prior" in parts:
            state = self._checked_state("prior", parts.pop("prior"))
            pairs = zip(parts.get("models", self.models), state.regimes, strict=True)
            models = [model.replace(prior=prior) for model, prior in pairs]
            parts |= {"models": models, "initial": state.probabilities}
        return Model.replace(self, **parts)

    def _checked_state(self, name: str, state: Any) -> Mixture:
        require(
            isinstance(state, Mixture) and len(state.regimes) == len(self.models),
            f"{name} must be a state of this SwitchingModel: its prior, a filter's last, or a "
            "result of predict or update",
        )
        return state

    @property
    def _regimes(self) -> tuple[Model, ...]:
        return self.models

    def _with_regimes(self, regimes: Sequence[Model]) -> Self:
        return changed(self, models=tuple(regimes))

    @property
    def _chain(self) -> dict[str, Any]:  # type: ignore[override]
        return {"switches": self.switches, "initial": self.initial}

    @property
    def _state_angles(self) -> tuple[int, ...]:
        return tuple(sorted({i for x in self.models for i in getattr(x, "state_angles", ())}))

    @property
    def _outputs(self) -> int:
        return self.models[0]._outputs


def _check_alike(regimes: tuple[Model, ...]) -> None:
    sizes = [(x._states, x._outputs) for x in regimes]
    require(
        len(set(sizes)) == 1,
        f"models must have the same states and outputs; theirs number {sizes}. Give a model the "
        "states that it lacks, with zeros in its transition",
    )
    require(
        all(x.family is None for x in regimes),
        "models may have Gaussian or Student-t noise, but none of jaxkf.families",
    )
    covs = [x.prior.cov for x in regimes if not is_traced(x.prior.cov)]
    require(
        len({tuple(np.isinf(np.diagonal(cov))) for cov in covs}) < 2,
        "the priors of the models must be flat in the same states, or the regimes' likelihoods "
        "cannot be compared",
    )
