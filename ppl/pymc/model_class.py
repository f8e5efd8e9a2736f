"""`pm.Model`: a `ppl.Model` that others can nest in, with the methods that PyMC adds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

import ppl
from ppl.pymc import points
from ppl.pymc.picture import legible, model_to_graphviz

_UNSAID: Any = object()


def _value_variable() -> SimpleNamespace:
    return SimpleNamespace(tag=SimpleNamespace())


class PyMCModel(ppl.Model):
    """A model. One that is made inside another adds its variables to that one, under its own name."""

    def __new__(cls, name: Any = "", coords: Any = None, *args: Any, model: Any = _UNSAID, **kwargs: Any) -> Any:
        parent = ppl.Model.get_context(error_if_none=False) if model is _UNSAID else model
        return super().__new__(cls) if parent is None else Submodel(parent, name, coords)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"model": None}

    def __init__(
        self, name: Any = "", coords: Any = None, check_bounds: bool = True, *, model: Any = None,
        coords_mutable: Mapping[str, Any] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(name, coords=coords, check_bounds=check_bounds)
        self.add_coords(coords_mutable)
        # Notebooks write None into these two, to have a variable's curvature on its own scale.
        self.rvs_to_transforms: dict[Any, Any] = {}
        self.rvs_to_values: dict[Any, Any] = defaultdict(_value_variable)

    def add_coord(self, name: str, values: Any = None, mutable: Any = None, *, length: int | None = None) -> None:
        super().add_coord(name, values, length=length)

    @property
    def named_vars_to_dims(self) -> dict[str, tuple[Any, ...]]:
        return {name: node.dims for name, node in self.named_vars.items() if node.dims}

    def eval_rv_shapes(self) -> dict[str, tuple[int, ...]]:
        return {variable.name: variable.shape for variable in self.free_RVs}

    def str_repr(self, formatting: str = "plain", include_params: bool = True) -> str:
        return repr(self)

    def copy(self) -> Any:
        return ppl.do(self, {})

    def to_graphviz(self, **kwargs: Any) -> Any:
        return model_to_graphviz(self, **kwargs)

    def initial_point(self, random_seed: Any = None) -> dict[str, np.ndarray]:
        """A point with a density: each `initval`, or else the prior's location or the middle of the support."""
        return points.as_point(self, ppl.find_mode(self, over=[]), natural=False)

    def compile_logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Callable[..., Any]:
        """The log density as a function of a point, such as `initial_point` gives."""
        chosen = vars if isinstance(vars, list | tuple | None) else [vars]

        def log_density(point: Mapping[str, Any]) -> Any:
            terms = list(points.log_densities(self, point, chosen, jacobian).values())
            return np.sum([term.sum() for term in terms]) if sum else terms

        return log_density

    def point_logps(self, point: Mapping[str, Any] | None = None, round_vals: int = 2) -> dict[str, Any]:
        """What each variable and potential adds to the log density."""
        terms = points.log_densities(self, self.initial_point() if point is None else point, None, jacobian=True)
        return {name: np.round(term.sum(), round_vals) for name, term in terms.items()}

    def debug(self, point: Mapping[str, Any] | None = None, fn: str = "logp", verbose: bool = False) -> None:
        """Print what has no density at a point. Faults in data and fixed parameters were raised when declared."""
        faulty = [legible(name) for name, term in self.point_logps(point).items() if not np.isfinite(term)]
        print(f"These have no density at the point: {', '.join(faulty)}" if faulty else "No problems found")

    def logp(self, *args: Any, **kwargs: Any) -> Any:
        raise ppl.Error("The log density is not offered as an expression. Use model.compile_logp()(point), or pm.logp.")


class Submodel:
    """A prefix for the names that are declared in its block. All else is the outer model's."""

    def __init__(self, parent: Any, name: str, coords: Mapping[str, Any] | None) -> None:
        self.root = getattr(parent, "root", parent)
        self.name = "::".join(filter(None, (parent.name, name)))
        self.outer_names: list[str] = []
        self.root.add_coords(coords)

    def __enter__(self) -> Submodel:
        self.root.__enter__()
        self.outer_names.append(self.root.name)
        self.root.name = self.name
        return self

    def __exit__(self, *exception: object) -> None:
        self.root.name = self.outer_names.pop()
        self.root.__exit__(*exception)

    def __getitem__(self, name: str) -> Any:
        own = f"{self.name}::{name}"
        return self.root[own if own in self.root else name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "root":
            raise AttributeError(name)
        return self[name] if f"{self.name}::{name}" in self.root else getattr(self.root, name)
