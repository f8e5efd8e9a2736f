"""Thompson sampling: play the arm that is best in one draw from the posterior, beside a greedy player.

The model is planned and compiled once. Each round replaces its data and takes one draw. The greedy player plays the
arm with the best posterior mean, and so may never find out that another is better.
"""

import numpy as np

import ppl

PAYOUTS = np.array([0.55, 0.6, 0.5, 0.7])

with ppl.Model() as model:
    p = ppl.Beta("p", 1, 1, shape=len(PAYOUTS))
    ppl.Binomial("y", ppl.Data("pulls", np.zeros(len(PAYOUTS))), p, observed=ppl.Data("wins", np.zeros(len(PAYOUTS))))


def thompson(pulls, wins, rng):
    ppl.set_data({"pulls": pulls, "wins": wins}, model=model)
    return ppl.infer(model, draws=1, chains=1, check=False, seed=rng)["p"].argmax()


def greedy(pulls, wins, rng):
    return np.argmax((1 + wins) / (2 + pulls))


def regret(choose, rounds, rng):
    """What a player has lost by each round, on average, for not knowing the best arm."""
    pulls, wins, losses = np.zeros(len(PAYOUTS)), np.zeros(len(PAYOUTS)), []
    for _ in range(rounds):
        arm = choose(pulls, wins, rng)
        pulls[arm] += 1
        wins[arm] += rng.random() < PAYOUTS[arm]
        losses.append(PAYOUTS.max() - PAYOUTS[arm])
    return np.cumsum(losses)


if __name__ == "__main__":
    rng, games, marks = np.random.default_rng(1), 8, np.array([100, 500, 2000])
    print(f"Mean regret in {games} games, after", *(f"{mark:,}" for mark in marks), "rounds")
    for player in (thompson, greedy):
        mean = np.mean([regret(player, marks[-1], rng) for _ in range(games)], axis=0)
        print(f"{player.__name__:>10}", *(f"{lost:7.1f}" for lost in mean[marks - 1]))
