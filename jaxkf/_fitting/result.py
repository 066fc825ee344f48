"""What a fit returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian import precision
from .._gaussian.moments import Moments
from .._inputs import Numbers, as_array, is_traced, require
from .._precision import widening
from .._pytree import changed, record, static
from .._statespace.inference import smooth_parts
from .._statespace.results import Estimates
from .._status import Status
from . import forecasting

_MODEL_HOLDS = (
    *(Status.OK, Status.RIDGE, Status.PLATEAU),
    *(Status.UNIDENTIFIED, Status.UNBOUNDED),  # A forecast says so itself, if these affect it.
)


@record
class Fit:
    """The parameters that `fit` or `fit_shared` learned, and how far to trust them.

    Attributes:
        params: the estimates. A series that could not be fitted keeps its starting values, and
            has NaN for the figures below.
        model: the model at those parameters, for `filter` and `smooth`.
        log_likelihood: its maximum, without any log-prior.
        std_errors: a pytree like `params`, from the observed information. For an estimate on a
            bound, such as a variance of zero, it is the distance at which the log-likelihood,
            at its slope there, falls by a half. It is infinite for a parameter left undetermined.
            It is NaN where rounding has spoiled it, which happens in float32.
        params_cov: the covariance of the estimates, in the order of the rows of `summary`. One on
            a bound, or without a finite standard error, has zeros off the diagonal.
        aic: 2 k - 2 log L, where k counts the parameters and the states with a flat prior. In L
            those states are at their estimates, so that models rank alike in any units.
        bic: k log n - 2 log L, where n counts the observed entries.
        status: what went wrong, if anything, and what to try.
        steps: the optimiser's steps, over all its starts.
    """

    params: Any
    model: Any
    log_likelihood: Float[Array, ""]
    std_errors: Any
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    status: Status
    steps: Array
    _states: tuple[tuple[str, int, int], ...] = static(default=())
    params_cov: Float[Array, "p p"] | None = None
    # Other `params` that the data allow; and the components that make models of them, or else a
    # `Table` of those models. An earlier release stored neither.
    _alternatives: Any = dataclasses.field(default=None, repr=False)
    _models: Any = dataclasses.field(default=None, repr=False)

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    @widening
    def forecast(
        self, y: Numbers, steps: int, *, form: str = "factored", **future: Any
    ) -> Estimates:
        """As `jaxkf.forecast` of the `model`, but allowing for the uncertainty of the parameters.

        It has the same centre and wider intervals, above all after a short series, whose variances
        are often estimated at zero. Paths from its `sample` allow for that uncertainty too.
        If the fit failed, the forecast has its status.

        >>> y = [1.0, 3.0, 2.0, 5.0, 4.0, 7.0, 6.0, 9.0, 11.0, 10.0]
        >>> fit = jaxkf.fit(jaxkf.components.level(), y)
        >>> print(fit.forecast(y, 3).std[:, 0] > jaxkf.forecast(fit.model, y, 3).std[:, 0])
        [ True  True  True]
        """
        require(
            np.ndim(self.log_likelihood) == 0,
            "this is a batch of fits; use jaxkf.batch(lambda fit, y: fit.forecast(y, steps))",
        )
        ahead = forecasting.forecast(self, y, steps, form, future)
        xp: Any = jnp if is_traced(self.status, ahead.status) else np
        code = xp.asarray(self.status.code)
        holds = xp.isin(code, np.array([x.code for x in _MODEL_HOLDS]))
        return changed(ahead, status=Status(xp.where(holds, ahead.status.code, code)))

    @widening
    def decompose(self, y: Numbers) -> dict[str, Moments]:
        """Each of the components given all of y, by name, with a mean and a std of shape (T, m).

        The means add up to the series less its noise, in the gaps too. Under one of
        `jaxkf.families` they add up to the signal, such as the log of a rate.
        """
        require(
            len(self._states) > 0,
            "decompose needs a fit of jaxkf.components; for the states of any model use smooth",
        )
        require(
            np.ndim(self.log_likelihood) == 0,
            "this is a batch of fits; use jaxkf.batch(jaxkf.Fit.decompose)(fits, Y)",
        )
        y = as_array("y", y, precision(self.model, y))
        # The model may go beyond the data.
        model = self.model._with_rows(0, len(y)) if y.ndim else self.model
        parts = smooth_parts(model, y, tuple((start, stop) for _, start, stop in self._states))
        return {name: part for (name, *_), part in zip(self._states, parts, strict=True)}

    def summary(self) -> str:
        """A table of the estimates; for a batch of fits, of their spread. `print` shows it too."""
        batch = np.shape(self.log_likelihood)
        if not batch:
            header = ["parameter", "estimate", "std error"]
            columns = [_entries(self.params, 0), _entries(self.std_errors, 0)]
            rows = [[name, *(f"{c[name]:.6g}" for c in columns)] for name in columns[1]]
            criteria = f"AIC {self.aic:.3f}, BIC {self.bic:.3f}"
            figures = f"log-likelihood {self.log_likelihood:.3f}, {criteria}"
            return "\n".join([str(self.status), figures, *_aligned([header, *rows])])
        good = np.asarray(self.ok)
        rows = [
            [name, *(f"{q:.6g}" for q in np.quantile(values[good], [0.1, 0.5, 0.9]))]
            for name, values in _entries(self.params, len(batch)).items()
            if good.any()
        ]
        table = _aligned([["parameter", "10%", "median", "90%"], *rows]) if rows else []
        return "\n".join([str(self.status), *table])

    def __str__(self) -> str:
        arrays = isinstance(self.log_likelihood, jax.Array | np.ndarray | np.generic)
        return self.summary() if arrays and not is_traced(self) else repr(self)


def criteria(log_likelihood: Array, unknowns: Array, observations: Array) -> tuple[Array, Array]:
    """AIC and BIC."""
    log_count = jnp.log(jnp.maximum(observations, 1))
    return 2 * unknowns - 2 * log_likelihood, log_count * unknowns - 2 * log_likelihood


def _entries(tree: Any, batch_axes: int) -> dict[str, Any]:
    """Every scalar parameter by name, with any batch axes."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        for index in np.ndindex(leaf.shape[batch_axes:]):
            found[(name or "params") + (str(list(index)) if index else "")] = leaf[(..., *index)]
    return found


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
