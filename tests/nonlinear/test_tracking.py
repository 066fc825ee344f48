"""Lidar and radar fused on the reference track."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf

DT = 0.05
SENSOR_STD = np.array([0.15, 0.15, 0.3, 0.03, 0.3])


@pytest.fixture(scope="module")
def track(reference_data):
    """Rows of (px, py, range, bearing, range rate) with gaps, and the true (px, py, vx, vy)."""
    (path,) = (reference_data / "tracking").glob("*.txt")
    rows = [line.split() for line in path.read_text().splitlines()]
    y = np.full((len(rows), 5), np.nan)
    for t, (sensor, *numbers) in enumerate(rows):
        y[t, slice(2) if sensor == "L" else slice(2, 5)] = numbers[: 2 if sensor == "L" else 3]
    return y, np.array([row[-6:-2] for row in rows], float)


def sense(px, py, vx, vy):
    distance = jnp.sqrt(px**2 + py**2)
    return jnp.stack([px, py, distance, jnp.arctan2(py, px), (px * vx + py * vy) / distance])


def rmse(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2, axis=0))


def straight(y, rule):
    F, push = np.eye(4) + DT * np.eye(4, k=2), np.kron([[DT**2 / 2], [DT]], np.eye(2))
    # The track starts 0.7 m from the radar: a far vaguer speed puts sigma points behind it.
    prior = jaxkf.Gaussian([*y[0, :2], 0, 0], [1, 1, 100, 100])
    return jaxkf.NonlinearModel(
        lambda x: F @ x,
        9 * push @ push.T,
        lambda x: sense(*x),
        SENSOR_STD**2,
        prior,
        rule=rule,
        observation_angles=3,
    )


def velocities(x):
    px, py, speed, heading, _ = x
    return px, py, speed * jnp.cos(heading), speed * jnp.sin(heading)


def turn(x):
    px, py, speed, heading, rate = x
    midway = heading + rate * DT / 2
    px, py = px + speed * DT * jnp.cos(midway), py + speed * DT * jnp.sin(midway)
    return jnp.stack([px, py, speed, heading + rate * DT, rate])


@pytest.mark.parametrize("rule", [None, jaxkf.rules.linearization()], ids=["unscented", "extended"])
def test_constant_velocity(track, rule):
    y, truth = track
    errors = rmse(jaxkf.filter(straight(y, rule), y).mean, truth)
    print("RMSE", errors.round(3))
    assert np.all(errors <= [0.11, 0.11, 0.52, 0.52])


@pytest.mark.thorough
def test_a_turning_model_with_learned_noise_does_better(track):
    y, truth = track

    def build(params):
        prior = jaxkf.Gaussian([*y[0, :2], 0, 0, 0], [1, 1, 25, 1, 0.25])
        Q = [0, 0, params["speed"], 0, params["rate"]]
        return jaxkf.NonlinearModel(
            turn,
            Q,
            lambda x: sense(*velocities(x)),
            params["sensors"],
            prior,
            state_angles=3,
            observation_angles=3,
        )

    starts = dict(speed=0.01, rate=0.01, sensors=np.full(5, 0.1))
    fit = jaxkf.fit(build, y, params={name: jaxkf.positive(x) for name, x in starts.items()})
    filtered, smoothed = (
        rmse(np.transpose(velocities(run(fit.model, y).mean.T)), truth)
        for run in (jaxkf.filter, jaxkf.smooth)
    )
    learned = np.sqrt(fit.params["sensors"])
    print("filtered", filtered.round(3), "smoothed", smoothed.round(3), "noise", learned.round(4))
    plain = rmse(jaxkf.filter(straight(y, None), y).mean, truth)
    assert fit.ok and np.all(filtered[2:] < plain[2:]) and np.all(smoothed < filtered)
    np.testing.assert_allclose(learned, SENSOR_STD, rtol=0.15)
