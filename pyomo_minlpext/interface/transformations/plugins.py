"""The registered transformations. Importing this loads no Numba, HiGHS or Ipopt."""

import math
from functools import partial
from pkgutil import resolve_name
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.core import Transformation, TransformationFactory

from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.configuration import (
    components,
    config_with,
    number,
    one_of,
    pairs,
    set_options,
    text,
    worker_options,
)
from pyomo_minlpext.interface.pyomo_internals import import_scipy_alone
from pyomo_minlpext.interface.transformations.blocks import additions
from pyomo_minlpext.interface.transformations.surrogate_options import surrogate_config
from pyomo_minlpext.stored import stored


def _config(**options: ConfigValue) -> ConfigDict:
    """The configuration of a transformation: ``targets``, and the given options."""
    targets = ConfigValue(None, components, "The blocks, disjunctions and constraints to work on.")
    return config_with(targets=targets, **options)


def _formulations(value: Any) -> str | list[tuple[Any, str]]:
    """The domain of ``formulation``: a name, or pairs of a disjunction and a name. "big-M" is "bigm", too."""
    check = one_of("auto", "bigm", "cuts", "hull", "psplit")
    if isinstance(value, str):
        return check(value.replace("-", "").replace("_", ""))
    return [(key, str(_formulations(text(name)))) for key, name in pairs(value)]


def _freeze_data() -> ConfigValue:
    return ConfigValue(False, Bool, "Use the present values of all data, which then must not change.")


class _MappedTransformation(Transformation):
    """A transformation that maps the added constraints to the user's components.

    ``minlpext.NAME`` is carried out by the function ``NAME(model, config, journal)`` of the module ``NAME``.
    """

    NAME = ""
    CONFIG = ConfigDict()

    def __init__(self, **_: Any) -> None:
        super().__init__()
        #: The report of the latest use. ``create_using`` returns the new model, so its report is only found here.
        self.report: Any = None

    def _apply_to(self, model: Any, **options: Any) -> Any:
        config = self.CONFIG()
        set_options(config, options, self.NAME)
        import_scipy_alone()
        # The imports wait until here, to keep this module light.
        from pyomo_minlpext.interface.transformations.journal import transaction

        name = self.NAME.removeprefix("minlpext.")
        transform = resolve_name(f"{__package__}.{name}:{name}")
        self.report = transaction(model, self.NAME, partial(transform, model, config))
        return self.report

    def get_src_constraint(self, added: Any) -> Any:
        """The constraint or disjunction that an added constraint came from; None if there is no single one."""
        for constraint, source in additions(added.model(), self.NAME):
            if constraint is added:
                return source
        raise ModelError(f"Constraint '{added.name}' was not added by {self.NAME}.")

    def get_transformed_constraints(self, source: Any) -> list[Any]:
        """The constraints that were added for one of the user's constraints or disjunctions."""
        return [constraint for constraint, origin in additions(source.model(), self.NAME) if origin is source]


@stored
class StrengthenCuts(_MappedTransformation):
    """Adds the strengthened cuts of Kronqvist and Misener to a big-M model."""

    NAME = "minlpext.strengthen_cuts"
    CONFIG = _config(
        strategy=ConfigValue("mt", one_of("mt", "st"), "Multi or single tightening."),
        rounds=ConfigValue(None, number(int), "Rounds of separation: 20, or none if cuts are given."),
        time_limit=ConfigValue(math.inf, number(float), "Seconds. What was found by then is added."),
        objective_cutoff=ConfigValue(None, number(float, -math.inf), "Points with a worse objective may be cut off."),
        cuts=ConfigValue(None, components, "Linear inequalities or constraints of your own to strengthen."),
        freeze_data=_freeze_data(),
        seed=ConfigValue(0, number(int), "The seed of every random choice."),
        **worker_options(),
    )


@stored
class Reformulate(_MappedTransformation):
    """Leaves an equivalent algebraic model, with a formulation chosen for each disjunction."""

    NAME = "minlpext.reformulate"
    CONFIG = _config(
        solver=ConfigValue(None, text, "The name of the solver that the model is meant for."),
        formulation=ConfigValue("auto", _formulations, "A name for all disjunctions, or a mapping from some to names."),
        freeze_data=_freeze_data(),
        symmetry=ConfigValue(False, Bool, "Add rows that keep one of each set of equivalent solutions."),
        time_limit=ConfigValue(math.inf, number(float), "Seconds, after which only what is necessary is done."),
    )


@stored
class Gauge(_MappedTransformation):
    """Rewrites convex constraints through their gauge function."""

    NAME = "minlpext.gauge"
    CONFIG = _config(
        interior_point=ConfigValue(None, pairs, "From variables, or their names, to values."),
        cuts=ConfigValue(8, number(int), "Supporting hyperplanes for each constraint that is not quadratic."),
    )


@stored
class TightenBounds(_MappedTransformation):
    """Tightens the bounds of variables by propagation, and by optimising over a relaxation."""

    NAME = "minlpext.tighten_bounds"
    CONFIG = _config(
        method=ConfigValue("obbt", one_of("obbt", "fbbt"), "With LPs, or by propagation alone."),
        objective_cutoff=ConfigValue(None, number(float, -math.inf), "Points with a worse objective may be cut off."),
        time_limit=ConfigValue(math.inf, number(float), "Seconds. What was found by then is kept."),
        **worker_options(),
    )


@stored
class Surrogate(_MappedTransformation):
    """Replaces the nonlinear constraints by weighted sums of them, which gives a relaxation."""

    NAME = "minlpext.surrogate"
    CONFIG = surrogate_config(as_function=False)
    CONFIG.declare("reverse", ConfigValue(None, None, "The report of the use to undo, or True for every use."))


def register_transformations() -> None:
    """Register the transformations with Pyomo's ``TransformationFactory``."""
    for kind in (Reformulate, StrengthenCuts, Gauge, TightenBounds, Surrogate):
        TransformationFactory.register(kind.NAME, doc=kind.__doc__)(kind)
