"""A model whose observations can be simulated, and swapped in without planning it again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.joint import joint_of
from ppl.inference.driver import infer
from ppl.language.model import Data, Model, Potential
from ppl.language.tensor import Tensor, as_tensor, value_of
from ppl.language.variable import Variable
from ppl.queries.data import set_data
from ppl.results import Result

Values = dict[str, np.ndarray]  # by the name of the variable


class Replicas:
    """The user's model is left as it is. Only the shapes of its observations matter."""

    def __init__(self, model: Model, method: Any, rng: np.random.Generator) -> None:
        self.model, self.method, self.rng = joint_of(model).model, method, rng
        self.variables = [node for node in model.named_vars.values() if isinstance(node, Variable)]
        self.observed = [variable for variable in self.variables if variable.observed is not None]
        self.hidden = [variable.name for variable in self.variables if variable.observed is None]
        for node in model.named_vars.values():
            if isinstance(node, Potential) or (isinstance(node, Variable) and not node.distribution.proper):
                raise Error(f"{node.name} cannot be simulated. Test a model with proper priors and no Potential.")
        if not self.hidden:
            raise Error("The model has no unobserved variable, so there is no sampler to test. Declare one.")
        self._densities = [as_tensor(v.distribution.density(v)) for v in self.observed]
        self._draws = [v.distribution.draws(v.shape) for v in self.observed]
        self._conditioned: Model | None = None

    def _copy(self, data: Mapping[str, np.ndarray]) -> Model:
        """The model with these observations alone."""
        nodes: dict[Tensor, Tensor] = {}
        with Model(self.model.coords) as copy:
            for name, node in self.model.named_vars.items():
                if isinstance(node, Data):
                    nodes[node] = as_tensor(node.value)
                elif isinstance(node, Variable):
                    seen = Data(_label(name), data[name]) if name in data else None
                    nodes[node] = Variable(name, node.distribution.replaced(nodes), node.shape, observed=seen)
                else:
                    nodes[node] = node.redeclare(nodes)
        return copy

    def from_prior(self, count: int) -> Values:
        """Independent draws of every variable, observed or not, each shaped (count, ...)."""
        result = infer(self._copy({}), draws=count, chains=1, seed=self.rng, check=False, progress=False)
        return {variable.name: result[variable.name][0] for variable in self.variables}

    def resimulated(self, values: Values) -> Values:
        """The same values of the unobserved variables, with new observations drawn given them."""
        given = self._given(values)
        for variable, drawn in zip(self.observed, self._draws):
            if drawn is None:
                law = variable.distribution.replaced({node: as_tensor(value) for node, value in given.items()})
                law.asked = variable.shape
                given[variable] = law.draw(seed=self.rng)
            else:
                given[variable] = value_of(drawn, given, self.rng)
        return {variable.name: given[variable] for variable in self.variables}

    def log_likelihood(self, values: Values) -> float:
        given = self._given(values)
        return sum(float(value_of(density, given).sum()) for density in self._densities)

    def posterior(self, values: Values, **settings: Any) -> Result:
        """One chain of the method, given the observations among these values."""
        data = {variable.name: values[variable.name] for variable in self.observed}
        if self._conditioned is None:
            self._conditioned = self._copy(data)
        elif data:
            set_data({_label(name): value for name, value in data.items()}, self._conditioned)
        return infer(
            self._conditioned, self.method, chains=1, cores=1, seed=self.rng, check=False, progress=False, **settings
        )

    def _given(self, values: Values) -> dict[Tensor, Any]:
        return {variable: np.asarray(values[variable.name], dtype=float) for variable in self.variables}


def _label(name: str) -> str:
    return f"simulated {name}"
