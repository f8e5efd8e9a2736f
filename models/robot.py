"""A lost robot finds itself from noisy distances to landmarks, by a particle filter.

The state is its position. Each move that it was told to make is a control input, and a landmark that is out of range
is a missing observation. The journey is simulated.
"""

import numpy as np

import ppl

LANDMARKS = np.array([[2.0, 2.0], [8.0, 1.0], [9.0, 8.0], [1.0, 9.0]])
SLIP, NOISE, RANGE = 0.1, 0.3, 5.5


def step(position, t, move):
    return ppl.Normal.dist(position + move, SLIP)


def observe(position, t):
    return ppl.Normal.dist(ppl.math.sqrt(((position - LANDMARKS) ** 2).sum(axis=1)), NOISE)


if __name__ == "__main__":
    rng, position = np.random.default_rng(1), np.array([1.0, 0.5])
    robot = ppl.ParticleFilter(ppl.Uniform.dist(0, 10, shape=2), step, observe, particles=20_000, seed=1)
    print(" t  in range  error  spread")
    for t in range(25):
        move = 0.5 * np.array([np.cos(t / 10), np.sin(t / 10)])
        position = rng.normal(position + move, SLIP)
        distances = np.linalg.norm(position - LANDMARKS, axis=1)
        robot.update(np.where(distances < RANGE, rng.normal(distances, NOISE), np.nan), move=move)
        spread = np.sqrt(robot.weights @ ((robot.particles - robot.mean) ** 2).sum(axis=1))
        if t % 3 == 0:
            print(f"{t:2} {(distances < RANGE).sum():9} {np.linalg.norm(robot.mean - position):6.2f} {spread:7.2f}")
