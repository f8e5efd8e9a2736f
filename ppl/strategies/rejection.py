"""Accept-reject sampling: from the prior, under a proven bound on the likelihood, or under the user's envelope."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from sympy import Add

from ppl.algebra.intervals import interval
from ppl.errors import Declined, Error
from ppl.graph.joint import Factor, log_density
from ppl.ir.cost import price
from ppl.ir.reference import Point
from ppl.language.variable import Variable
from ppl.numerics.weights import Sums
from ppl.progress import Phase, phase
from ppl.rewrites.block import Block
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Sample, Strategy
from ppl.strategies.targets.proposals import Proposals, curve, from_law, from_own_prior

OFTEN = 0.02  # the least acceptance rate at which `auto` prefers rejection
MOST_ROWS_OR_DIMENSIONS = 200  # past this, `auto` does not even try a pilot, as hardly anything would be accepted
MOST_PROPOSALS, HOPELESS_CYCLES = 2e8, 1e11  # a run that would need more than either, about a minute, is given up
LEAST_RATE = 0.01  # of acceptance; a run at this rate is finished whatever it costs
FIRST_PROPOSALS = 4096  # at least; enough to estimate the rate
AT_ONCE = 4_000_000  # numbers held in memory


class Rejection(Strategy):
    """`Rejection(proposal=dist, bound=c)` takes the user's envelope: the density must be at most c times `dist`'s."""

    name, roles, best = "rejection", ("posterior",), Rank.ENVELOPE

    def __init__(self, proposal: Any = None, bound: float | None = None) -> None:
        is_positive = isinstance(bound, int | float | np.number) and 0 < bound < math.inf
        if not (bound is None if proposal is None else is_positive):
            raise Error(
                f"Rejection takes a proposal with a positive bound, not bound={bound!r}. Give both, or neither."
            )
        self.proposal, self.bound = proposal, bound

    def bid(self, block: Block) -> Bid | Refusal:
        if self.bound is not None:
            sampler = Accepted(block, from_law(block, self.proposal, as_written=True), math.log(self.bound), own=True)
            return Bid(
                Rank.ENVELOPE,
                f"the envelope is {self.bound:g} times {self.proposal}, checked at each proposal",
                independent_draws=sampler,
            )
        if not all(map(block.intact, block.unknowns)):
            return Refusal("its prior is not whole, so it cannot serve as an envelope")
        likelihood = [factor for factor in block.factors if factor.prior_of not in block.unknowns]
        log_bound = _log_bound(block, likelihood)
        proposals = from_own_prior(block)
        reason = f"the prior is an envelope, since the likelihood is at most {math.exp(min(log_bound, 700)):.3g}"
        if not block.asked:
            rows = sum(factor.plate.rows for factor in likelihood)
            if max(rows, block.dimension) > MOST_ROWS_OR_DIMENSIONS:
                return Refusal("the prior is an envelope, but under so many data it would seldom accept")
            if (rate := np.exp(proposals.pilot() - log_bound).mean()) < OFTEN:
                return Refusal(f"the prior is an envelope, but it accepts less than {OFTEN:.0%}")
            reason += f"; it accepts about {rate:.0%}"
        return Bid(Rank.ENVELOPE, reason, independent_draws=Accepted(block, proposals, log_bound))


def _log_bound(block: Block, likelihood: list[Factor]) -> float:
    """A probability is at most 1; any other factor is bounded by interval arithmetic."""
    changed, total = {name for factor in likelihood if factor.derived for name in factor.names}, 0.0
    for factor in likelihood:
        nodes = [block.joint.graph.nodes[name] for name in factor.names]
        if all(isinstance(n, Variable) and n.distribution.discrete and n.name not in changed for n in nodes):
            continue
        for term in Add.make_args(factor.plate.expr):
            plate = factor.plate.having(term)
            total += plate.rows * interval(term).high if plate.roots else Point().rows(plate).sum()
        if not total < math.inf:
            raise Declined(f"no bound on the density of {factor.names[0]} could be proved")
    return float(total)


class Round(NamedTuple):
    """A batch of proposals: those that were kept, and the sums of the chances of acceptance, up to and with it."""

    kept: np.ndarray
    chances: Sums


class Accepted:
    """The sampler. `own` says that the envelope is the user's."""

    def __init__(self, block: Block, proposals: Proposals, log_bound: float, own: bool = False) -> None:
        self.block, self.proposals, self.log_bound, self.own = block, proposals, log_bound, own

    def __call__(self, request: Request) -> Sample:
        with phase("sampling", "draws", request.chains * request.draws) as sampling:
            return self._sample(request, sampling)

    def _sample(self, request: Request, sampling: Phase) -> Sample:
        wanted, batch = request.chains * request.draws, self.proposals.batch
        cycles = price([self.proposals.log_ratio]) + 50 * self.block.dimension  # to weigh a proposal, and to draw it
        affordable = max(min(MOST_PROPOSALS, HOPELESS_CYCLES / cycles), wanted / LEAST_RATE)
        rounds: list[Round] = []
        request.on_interrupt(lambda: self._pooled(rounds, request))
        accepted, chances, count = 0, Sums(), max(wanted, FIRST_PROPOSALS)
        while accepted < wanted:
            out = batch(min(count, max(AT_ONCE // batch.rows, 8)), request.key(), workers=request.workers)
            self._require_below(out)
            chance = np.exp(out[0] - self.log_bound)
            kept = out[:, request.rng.random(len(chance)) < chance]
            chances = chances.plus(chance)
            rounds.append(Round(kept, chances))
            accepted += kept.shape[1]
            sampling.done = min(accepted, wanted)
            proposed = chances.draws
            hopeful_rate = (chances.total + 3) / proposed  # the rule of three, for when none has been accepted
            if accepted < wanted and hopeful_rate < wanted / affordable:
                raise Declined(
                    f"the acceptance rate is hopeless: {accepted:,} of {proposed:,} proposals. Try importance or smc"
                )
            count = int(1.1 * (wanted - accepted) * proposed / (accepted + 1)) + 64  # a little over, to be the last
        return self._pooled(rounds, request)  # type: ignore[return-value]

    def _pooled(self, rounds: list[Round], request: Request) -> Sample | None:
        accepted = sum(each.kept.shape[1] for each in rounds)
        if not (draws := min(accepted // request.chains, request.draws)):
            return None
        out = np.concatenate([each.kept for each in rounds], axis=1)[:, : request.chains * draws]
        chances = rounds[-1].chances
        proposed = chances.draws
        sample = Sample(
            {u: out[rows] for u, rows in self.proposals.rows.items()}, {"acceptance_rate": accepted / proposed}
        )
        if not (self.own and hasattr(self.block.distribution, "as_written")):
            sample.log_evidence = math.log(chances.total / proposed) + self.log_bound
            sample.log_evidence_error = chances.relative_error
        sample.envelope = self._envelope(out[1]) if self.block.dimension == 1 and not self.block.discrete else None
        return sample

    def _require_below(self, out: np.ndarray) -> None:
        worst = out[0].argmax()
        if out[0, worst] > self.log_bound + 1e-9 * (1 + abs(self.log_bound)):
            if not self.own:
                raise Error(
                    f"The likelihood of {self.block} loses its digits at some draws from the prior, where it comes out "
                    "above its bound. Other methods would be misled there too: give the prior lighter tails."
                )
            point = ", ".join(
                f"{u} = {np.array2string(out[rows, worst].squeeze(), precision=6, threshold=8)}"
                for u, rows in self.proposals.rows.items()
            )
            raise Error(
                f"The density of {self.block} is above its envelope at {point}: that point needs a bound of "
                f"{math.exp(min(out[0, worst], 700)):.6g}, and the bound is {math.exp(self.log_bound):.6g}. "
                "Raise the bound, or use a proposal with heavier tails."
            )

    def _envelope(self, drawn: np.ndarray) -> tuple[np.ndarray, ...]:
        """For the picture: the density and its envelope, both over the density's peak."""
        unknown, x = self.block.only, np.linspace(drawn.min(), drawn.max(), 200)
        density, ratio = curve(log_density(self.block.factors), unknown, x), curve(self.proposals.log_ratio, unknown, x)
        with np.errstate(all="ignore"):
            density = density - np.nanmax(density)
            return x, np.exp(density), np.exp(density - ratio + self.log_bound)
