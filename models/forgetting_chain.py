"""A Markov chain forgets its start: from any state, its distribution tends to the same stationary one.

That is why Markov chain Monte Carlo works. The Metropolis correction then makes the chain settle wherever we choose.
"""

import numpy as np

import ppl

WEATHER = ("sun", "cloud", "rain")
chain = ppl.MarkovChain([[0.8, 0.15, 0.05], [0.3, 0.5, 0.2], [0.1, 0.3, 0.6]])

if __name__ == "__main__":
    print("days", *(f"{'from ' + start:>17}" for start in WEATHER))
    for days in (0, 1, 2, 5, 10, 20):
        rows = (" ".join(f"{p:.2f}" for p in chain.distribution(start, days)) for start in range(len(chain)))
        print(f"{days:4}", *(f"{row:>17}" for row in rows))
    print(f"Stationary: {chain.stationary.round(2)}, within 0.01 after {chain.mixing_time(0.01)} days from any start")

    target = [0.2, 0.3, 0.5]
    path = chain.metropolis(target).sample(100_000, start=0, seed=1)
    print(f"Corrected towards {target}, a path spends its time as {(np.bincount(path) / len(path)).round(2)}")
