"""A target's facts do not depend on the order in which they are read."""

import ppl
from ppl.graph.joint import joint_of
from ppl.rewrites.block import Block
from ppl.strategies.targets.batched import Target


def test_a_target_knows_its_concavity_and_its_rows_before_it_is_compiled():
    with ppl.Model() as model:
        ppl.Bernoulli("y", logit_p=ppl.Normal("a", shape=2), observed=[0, 1])
    joint = joint_of(model)
    target = Target(Block(joint, tuple(joint.unknowns), joint.factors, "posterior"))
    assert target.concave and list(target.rows.values()) == [slice(3, 5)]
    assert "batch" not in vars(target) and target.batch.rows == 5
