"""From a problem to its estimates: survey a few dozen places, climb from the best, and judge."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .._gaussian import valid_or_nan
from .._optimiser import maximize
from .._optimiser.constraints import Bounded, Free, Positive
from .._optimiser.curvature import uncertainty
from .._optimiser.implicit import without_derivatives
from .._optimiser.peaks import highest_apart
from .._optimiser.space import Space
from .._precision import IMPRECISE_FIT, rounding_share
from .._pytree import changed
from .._statespace.summary import Terms, at_best_scale
from .._status import Status, first_status
from .forecasting import alternatives, tabulated
from .problem import Options, Panel, Problem
from .result import Fit, criteria

# The usual number of climbs from the design, which is a set of places that fill the space. Each
# kind of parameter beside the variances, such as a period or a damping, adds two more.
_USUAL_CLIMBS, _MAX_KINDS = 3, 3
# A further start must be this far from the earlier ones, and at most this much less likely for
# each hundred observations.
_APART, _BEHIND = 1.5, 7.0
# A start where some variances are zero may be only this much less likely, if all parameters are
# variances. On an edge the lesser variance is a few times the least that would show.
_FACES_BEHIND, _KNEES_ON_AN_EDGE = 0.7, 3.0
_MAX_VARIANCES_FOR_CORNERS, _MAX_VARIANCES_FOR_EDGES = 8, 5
# The size of the noise is tried on a coarse ladder, and then on a fine one.
_RUNGS, _DECADES_PER_RUNG = 16, (4.0, 0.5)
# A parameter's unit is tried on a ladder whose rungs differ by the first of these factors. It is
# changed only if it is too long by the second.
_UNIT_RUNG, _LEAST_ZOOM = 4.0, 30.0
# A climb that fails is put down to an output of which the others leave less than this share.
_NEARLY_DEPENDENT = 0.01


class Survey(NamedTuple):
    """A space that suits the data, starts in it, and the best place seen with its terms."""

    space: Space
    starts: Float[Array, "starts k"]  # Rows are NaN once no further place is worth a climb.
    params: Any
    terms: Terms


def survey(
    evaluate: Callable[[Any], Terms], problem: Problem, prior: Callable[[Problem, Any], Array]
) -> Survey:
    """Find the size of the noise, then the best few places that lie well apart.

    The `prior` is all that the objective has beside the likelihood, but only the problem's penalty
    has a say in the size of the noise. If the problem is homogeneous, one pass gives that size;
    otherwise it is found by trial. The best of each group of suggested starts is climbed from.
    """
    space, example = problem.space.merged(), problem.space.start
    homogeneous, suggested, search = problem.homogeneous, problem.suggested, problem.search
    evaluate = without_derivatives(evaluate, example)
    log_prior = without_derivatives(functools.partial(prior, problem), example)
    penalty = problem.penalty and without_derivatives(problem.penalty, example)
    dtype = space.guess[0].dtype

    # The places to look at are the guess and the design, the suggested groups, and the faces.
    count = min(6 * space.size, 48) if homogeneous else _RUNGS
    count = min(count, 4 * space.size - 1) if problem.noise_is_sized else count
    varied = jax.vmap(space.vary)(jnp.asarray(_design(count - 1, space.size).astype(dtype)))
    places = [jnp.concatenate([g[None], v]) for g, v in zip(space.guess, varied, strict=True)]
    groups = [jax.vmap(space.values)(group) for group in suggested]
    faces = _faces(space, places, homogeneous) if search else None
    groups += [faces] if faces else []
    ends = np.cumsum([count if search else 1, *(len(group[0]) for group in groups)])
    leaves = zip(places, *groups, strict=True)
    places = [jnp.concatenate([x[: ends[0]], *more]) for x, *more in leaves]

    def look(values: list[Array]) -> Terms:
        return evaluate(space.params(values))

    if homogeneous:
        factors, terms = _at_best_noise(jax.vmap(look)(places), True)
    else:  # Scaling the noise is then only approximate, and serves only to rank the faces.
        guessed = np.arange(ends[-1]) >= (ends[-2] if faces else ends[-1])
        if problem.noise_is_sized:
            factor, terms = jnp.ones((), dtype), jax.vmap(look)(places)
        else:
            space, factor, terms = _ladder(look, penalty, space, places)
        factors, terms = _at_best_noise(terms, guessed)
        factors = factor * factors
    places = jax.vmap(space.with_noise_times)(places, factors)
    heights = terms.log_likelihood + jax.vmap(lambda x: log_prior(space.params(x)))(places)
    heights = jnp.where(jnp.isnan(heights) | _loses_observations(terms), -jnp.inf, heights)
    best = jnp.argmax(heights if homogeneous else jnp.where(guessed, -jnp.inf, heights))
    values, terms, factor = jax.tree.map(lambda x: x[best], (places, terms, factors))
    space = space.rescaled(jnp.where(factor > 0, factor, 1.0))
    points = jax.vmap(space.encode)(places)

    design, *spans = (slice(*pair) for pair in itertools.pairwise([0, *ends.tolist()]))
    # Parameters other than variances bring peaks of their own, and so call for more climbs.
    kinds = min(len(places), _MAX_KINDS) if homogeneous else 1
    most_climbs = _USUAL_CLIMBS + 2 * (kinds - 1) if search else 1

    def best_of(span: slice, least: Any, count: int) -> Array:
        # The other places are masked and not sliced off, so that every span uses one compiled loop.
        inside = np.isin(np.arange(len(points)), range(span.start, span.stop))
        contenders = jnp.where(inside & (heights >= least), heights, -jnp.inf)
        return highest_apart(points, contenders, most_climbs, apart=_APART)[:count]

    starts = [best_of(span, -jnp.inf, kinds if search else 1) for span in spans[: len(suggested)]]
    if search:
        least = jnp.max(heights[design]) - _BEHIND * jnp.maximum(terms.ordinary / 100, 1)
        starts.append(best_of(design, least, most_climbs))
    if problem.user_guess:  # The guess is climbed from too, unless the search has just taken it.
        starts.append(jnp.where(search & (jnp.argmax(heights[design]) == 0), jnp.nan, points[:1]))
    if faces:
        starts.append(best_of(spans[-1], jnp.max(heights) - _FACES_BEHIND * kinds**2, 1 + kinds))
    return Survey(space, jnp.concatenate(starts), space.params(values), terms)


def _faces(space: Space, places: list[Array], extremes: bool) -> list[Array] | None:
    """The corners, where all variances but one are zero, and two places on each edge between them.

    A climb from there stays there. Up to two other parameters may be tried at their `extremes` too.
    """
    size, dtype = len(space.guess[0]) if space.members else 0, space.guess[0].dtype
    if not 1 < size <= _MAX_VARIANCES_FOR_CORNERS:
        return None
    has_edges = 2 < size <= _MAX_VARIANCES_FOR_EDGES
    pairs = list(itertools.permutations(range(size), 2)) if has_edges else []
    eye, sides = np.eye(size, dtype=dtype), np.array(pairs, int).reshape(-1, 2)
    large, small = np.vstack([eye, eye[sides[:, 0]]]), np.vstack([0 * eye, eye[sides[:, 1]]])
    knees = space.constraints[0].knee
    variances = large * space.guess[0][None] + small * _KNEES_ON_AN_EDGE * knees[None]
    others = [x[np.arange(len(large)) % len(x)] for x in places[1:]]
    if not (0 < (count := space.size - size) <= 2 and extremes):
        return [variances, *others]
    cube = jnp.array([[0] * size + [*u] for u in itertools.product((0, 1), repeat=count)], dtype)
    outer = (jnp.repeat(x, len(large), axis=0) for x in jax.vmap(space.vary)(cube)[1:])
    others = list(map(jnp.concatenate, zip(others, outer, strict=True)))
    return [jnp.tile(variances, (1 + len(cube), 1)), *others]


@functools.cache
def _design(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube: of some Latin hypercubes, the most evenly spread."""
    cubes = np.random.default_rng(0).random((max(2000 // size, 1), count, size)).argsort(axis=1)

    def crowding(cube: np.ndarray) -> float:
        distances = np.sum((cube[:, None] - cube[None, :]) ** 2, axis=-1)
        return float(np.sum(distances[np.triu_indices(count, 1)] ** -2.0))

    return (min(cubes, key=crowding) + 0.5) / count


def _at_best_noise(terms: Terms, chosen: Any) -> tuple[Array, Terms]:
    """The best factor for the noise at each chosen place, and the terms with that factor."""
    factors = jnp.where(jnp.isfinite(terms.mean_square) & chosen, terms.mean_square, 1.0)
    value = at_best_scale(terms.log_likelihood, factors, terms.ordinary, scale=factors)
    return factors, terms._replace(log_likelihood=value)


def _loses_observations(terms: Terms) -> Array:
    """The places that leave some observations no variance, so that these go uncounted.

    The likelihood there is in other units than at the rest, and far from zero it can look better.
    """
    counted = terms.ordinary + terms.diffuse
    most = jnp.max(jnp.where(jnp.isfinite(terms.log_likelihood), counted, 0.0))
    return (counted < most) & (terms.status != Status.UNBOUNDED)


def _ladder(
    look: Any, penalty: Any, space: Space, places: list[Array]
) -> tuple[Space, Array, Terms]:
    """A space whose units suit the data, one factor for the noise, and the terms at all places.

    The first two are found by trial at the first place. Each round of trials looks at as many
    places as there are, so that one compiled loop serves them all.
    """
    dtype, middle = places[0].dtype, _RUNGS // 2
    rungs = np.minimum(np.arange(len(places[0])), _RUNGS - 1)
    # These take their unit from the size of their start, which says nothing if it is a location.
    unsized = [
        space.coordinates(np.arange(len(places)) == i)
        for i, c in enumerate(space.constraints)
        if isinstance(c, Free | Bounded | Positive) and not space.noise[i]
    ]
    # The rounds size the noise, then move each of those leaves, and then look at the places.
    decades = _DECADES_PER_RUNG if any(space.noise) else ()
    ladders = 10 ** np.outer([*decades, *[0.0] * (len(unsized) + 1)], rungs - middle)
    none = np.zeros(space.size, bool)
    moving = np.array([*[none] * len(decades), *unsized, none])
    distances = np.where(rungs > 0, _UNIT_RUNG ** (1.0 - rungs), 0).astype(dtype)

    def trial(factor: Array, this_round: Any) -> tuple[Array, Terms]:
        rungs, moves, is_last = this_round
        values = [x[:1] for x in places]
        if unsized:
            points = space.encode(space.guess)[None] + jnp.outer(distances, moves.astype(dtype))
            moved = zip(jax.vmap(space.leaves)(points), values, strict=True)
            values = [jnp.where(jnp.any(moves), *pair) for pair in moved]
        values = [jnp.where(is_last, *pair) for pair in zip(places, values, strict=True)]
        values = jax.vmap(space.with_noise_times)(values, factor * rungs)
        terms = jax.vmap(look)(values)
        heights = terms.log_likelihood
        if penalty is not None:
            heights += jax.vmap(lambda x: penalty(space.params(x)))(values)
        heights = jnp.where(jnp.isfinite(heights) & ~_loses_observations(terms), heights, -jnp.inf)
        # Noise too small to matter makes a plateau: take its upper edge, if it has one.
        level = heights >= jnp.max(heights) - 0.5
        edge = jnp.max(jnp.where(level, rungs, 0.0))
        return factor * jnp.where(level[middle] & level[-1], 1.0, edge), terms

    rounds = ladders.astype(dtype), moving, np.arange(len(moving)) == len(moving) - 1
    factor, terms = jax.lax.scan(trial, jnp.ones((), dtype), rounds)
    if unsized:
        terms_of_moves = jax.tree.map(lambda x: x[len(decades) : -1], terms)
        zooms = jax.vmap(_zoom, (0, None))(terms_of_moves, distances)
        space = changed(space, zoom=jnp.max(jnp.where(np.array(unsized), zooms[:, None], 1.0), 0))
    return space, factor, jax.tree.map(lambda x: x[-1], terms)


def _zoom(terms: Terms, distances: ArrayLike) -> Array:
    """How many times too long a unit is, given the terms at some distances, the first being zero.

    A move by about the size of the noise changes the likelihood by about one for each observation.
    One that changes it by the root of that is short enough to show that no regime has been lost.
    """
    root = jnp.sqrt(jnp.maximum(terms.ordinary[0], 16))
    first = terms.log_likelihood[0]
    change = abs(terms.log_likelihood - first) - la.rounding(root.dtype) * abs(first)
    matters = jnp.isfinite(change) & (change > root / 2)
    zoom = 1 / (root * jnp.min(jnp.where(matters, distances, 1.0)))
    return jnp.where(zoom > _LEAST_ZOOM, zoom, 1.0)


# The climb, and the verdict.


def estimate(
    evaluate: Callable[[Any], Terms],
    known_start: Callable[[Any], Terms | None],
    problem: Problem,
    surveyed: Survey,
    panel: Panel,
    options: Options,
) -> Fit:
    """Climb from the starts of a survey of a problem, which was made for the user's `panel`."""
    space, obstacle = surveyed.space, _obstacle(surveyed, jax.lax.stop_gradient(panel))

    def objective(point: Array) -> tuple[Array, Terms]:
        params = space.decode(point)
        terms = evaluate(params)
        return terms.log_likelihood + options.prior(problem, params), terms

    found = maximize(
        objective,
        surveyed.starts,
        optimizer=options.optimizer,
        max_steps=options.max_steps,
        skip=~obstacle.ok,
        curvature=True,
        held=space.held,
        width=problem.width,
        zoom=space.zoom,
        has_aux=True,
    )

    # A series that could not be fitted keeps the best parameters that the survey saw.
    climbed, terms = jnp.isfinite(found.value), found.aux
    fallback, dependent = surveyed.params, jnp.asarray(False)
    if panel.shape[-1] > 1:
        own_share = _least_own_share(jax.lax.stop_gradient(panel))
        failed = ~(found.status.ok & terms.status.ok & jnp.all(jnp.isfinite(found.curvature)))
        is_unbounded = problem.homogeneous & (own_share < 100 * jnp.finfo(panel.dtype).eps)
        dependent = obstacle.ok & (own_share < _NEARLY_DEPENDENT) & (failed | is_unbounded)
        if not problem.search:  # The guess is then an estimate, and better than a failed climb.
            climbed &= ~dependent
            guess = jax.lax.stop_gradient(problem.space.start)
            fallback = jax.tree.map(lambda a, b: jnp.where(dependent, a, b), guess, fallback)
    point = jnp.where(climbed, found.params, 1.0)
    params = jax.tree.map(lambda a, b: jnp.where(climbed, a, b), space.decode(point), fallback)

    peak = jax.lax.stop_gradient(point), found.slope, found.curvature
    errors = uncertainty(lambda x: problem.reported(space.decode(x)), *peak)
    error = typical_error(terms.log_likelihood, terms.ordinary)
    status = first_status(
        (~obstacle.ok, obstacle),
        (is_rounded(panel, error, problem.noise_is_added), Status.IMPRECISE),
        (dependent, Status.DEPENDENT_OUTPUTS),
        (terms.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (~found.status.ok, found.status),
        (~terms.status.ok, terms.status),
        (~jnp.all(jnp.isfinite(found.curvature)), Status.NOT_CONVERGED),
        (errors.plateau, Status.PLATEAU),
        (errors.ridge, Status.RIDGE),
    )

    value = jnp.where(climbed, found.value - options.prior(problem, params), 0.0)
    value = valid_or_nan(value, climbed)
    if problem.left_out is not None:
        value += without_derivatives(problem.left_out, params)(jax.lax.stop_gradient(params))
    unknowns, observations = space.freedom + terms.diffuse, terms.ordinary + terms.diffuse
    # The diffuse likelihood depends on the diffuse states' units, so the criteria use another.
    fitted = value
    known = without_derivatives(known_start, params)(jax.lax.stop_gradient(params))
    if known is not None:
        squares = terms.mean_square * terms.ordinary
        profile = known.log_likelihood * (observations / known.ordinary) - squares / 2
        fitted = value + jnp.where(terms.diffuse > 0, profile - terms.log_likelihood, 0.0)

    # Where only a limit fits the data, as for counts that are all zero, nothing has failed: the
    # likelihood there is known, and it says nothing of the parameters.
    at_limit = obstacle == Status.UNBOUNDED
    value, fitted = (jnp.where(at_limit, surveyed.terms.log_likelihood, x) for x in (value, fitted))
    no_error = jnp.where(at_limit, jnp.inf, jnp.full_like(value, jnp.nan))
    no_cov = jnp.where(at_limit & ~jnp.eye(len(errors.cov), dtype=bool), 0.0, no_error)
    params = problem.reported(params)
    std_errors = jax.tree.map(lambda x: jnp.where(climbed, x, no_error), errors.std_errors)
    others = alternatives(problem.space.constraints, params, std_errors, errors.cov)
    aic, bic = criteria(fitted, unknowns, observations)
    fit = Fit(params, None, value, std_errors, aic, bic, status, found.steps, _alternatives=others)
    models = problem.build and tabulated(problem.build, others)
    return changed(fit, params_cov=jnp.where(climbed, errors.cov, no_cov), _models=models)


def typical_error(log_likelihood: Array, observations: Array) -> Array:
    """The geometric mean of the errors in predicting the observations."""
    return jnp.exp(-log_likelihood / observations - math.log(2 * math.pi * math.e) / 2)


def is_rounded(panel: Panel, error: Array, noise_is_added: bool = True) -> Any:
    """Whether float32 is too coarse for a fit to these data, given its `typical_error`."""
    # The errors of several outputs have no common unit, so there they only bound the changes.
    noise = error if panel.shape[-1] == 1 else 0.0
    return rounding_share(panel, noise, error if noise_is_added else np.inf) > IMPRECISE_FIT


@la.full_precision
def _least_own_share(panel: Panel) -> Array:
    """The least share of an output's changes, in size, that the later outputs do not explain."""
    changes = jnp.diff(panel, axis=1, prepend=panel[:, :1] * np.nan).reshape(-1, panel.shape[-1])
    whole = jnp.all(jnp.isfinite(changes), axis=1, keepdims=True)
    changes = jnp.where(whole, changes, 0.0).T
    sizes = jnp.sqrt(jnp.sum(changes**2, axis=1, keepdims=True))
    own = la.diagonal(la.triangularize(changes / sizes, len(changes))[0])
    can_tell = (jnp.sum(whole) > 2 * len(changes)) & jnp.all(sizes > 0)
    return jnp.where(can_tell, jnp.min(abs(own)), 1.0)


def _obstacle(surveyed: Survey, panel: Panel) -> Status:
    """Why there is no maximum to look for, if there is none."""
    terms, eps = surveyed.terms, jnp.finfo(panel.dtype).eps
    observed = ~jnp.isnan(panel)
    high = jnp.max(jnp.where(observed, panel, -jnp.inf), axis=1)
    low = jnp.min(jnp.where(observed, panel, jnp.inf), axis=1)
    # The least of the outputs' sizes is held against the errors in predicting them.
    size = jnp.min(jnp.max(jnp.maximum(jnp.maximum(high, -low), 0), axis=0))
    error = typical_error(terms.log_likelihood, terms.ordinary)
    no_error = jnp.where(jnp.all(high <= low), 1e-3 * size, 4 * eps * size)
    exact = (terms.mean_square == 0) | (error < no_error)
    too_short = terms.ordinary < surveyed.space.freedom
    return first_status(
        (jnp.any(jnp.isinf(panel)) | (terms.status == Status.INVALID_DATA), Status.INVALID_DATA),
        (~jnp.any(observed), Status.NO_DATA),
        (terms.status == Status.INVALID_MODEL, Status.INVALID_MODEL),
        (terms.status == Status.IMPOSSIBLE, Status.IMPOSSIBLE),
        (terms.status == Status.NOT_FINITE, Status.NOT_FINITE),
        (terms.status == Status.NOT_LOG_CONCAVE, Status.NOT_LOG_CONCAVE),
        (too_short & (terms.status == Status.UNBOUNDED), Status.UNBOUNDED),
        (too_short, Status.TOO_SHORT),
        (exact & any(surveyed.space.noise), Status.CONSTANT),
    )
