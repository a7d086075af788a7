"""Find the variables through which a posterior can have several modes.

A generalised linear model with log-concave priors has one mode given its scales. So each part of
the graph is classed by how it depends on the free variables, and what breaks that form is named.
An Op or a distribution that is not known here counts as breaking it, which only costs a search.
"""

from enum import IntEnum, auto
from typing import Any, NamedTuple

import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import toposort

from pymc_vbdiag.jit.lowering.ops import op_name

UNBOUNDED_TRANSFORMS = (None, "zerosum", "ordered")
# These only move elements about. Any constant among their inputs is an index or a shape.
REARRANGING = {
    *("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Join", "MakeVector"),
    *("Second", "Identity", "ViewOp", "SpecifyShape", "ExtractDiag", "Cast", "Neg", "Assert"),
    *("CheckParameterValue", "XTensorFromTensor", "TensorFromXTensor", "Transpose", "Index"),
    *("Rename", "Concat", "Broadcast", "ExpandDims", "Squeeze", "JoinDims", "SplitDims", "Repeat"),
}
SHAPES = {"Shape", "Shape_i"}
ADDING = {"Add", "Sub"}
SUMMING = {"Sum", "CumOp", "XReduce"}
MULTIPLYING = {"Mul", "Dot", "XDot", "StructuredDot", "Convolve1d"}
MONOTONE = {
    *("Exp", "Expm1", "Log", "Log1p", "Sigmoid", "Softplus", "Sqrt", "Reciprocal", "Tanh"),
    *("Erf", "Erfc", "Softmax", "LogSoftmax", "Clip"),
}
PERIODIC = {"Sin", "Cos", "Tan"}
STEPS = {"GT", "GE", "LT", "LE", "Floor", "Ceil", "Sign", "RoundHalfToEven", "IntDiv", "Mod"}
# These are log-concave in their value and their location.
LOCATION_FAMILIES = {
    *("Normal", "MvNormal", "LogNormal", "Laplace", "Logistic", "Gumbel", "TruncatedNormal"),
    *("ZeroSumNormal", "RandomWalk", "AutoRegressive", "ICAR", "CAR", "Flat", "AsymmetricLaplace"),
    *("KroneckerNormal", "MatrixNormal", "PrecisionMvNormal", "MvNormalSVD"),
}
# These are so in the predictor behind their usual link, or only wrap another distribution.
LINK_FAMILIES = {
    *("Bernoulli", "Binomial", "Poisson", "NegBinomial", "Geometric", "Categorical", "Multinomial"),
    *("Gamma", "Exponential", "Beta", "Weibull", "WeibullBeta", "BetaBinomial", "HalfNormal"),
    *("Censored", "Truncated", "MinibatchRandomVariable", "PartialObserved"),
}
MIXTURES = {"Mixture", "MarginalMixture"}


class Form(IntEnum):
    """How a part of the graph depends on the free variables."""

    FIXED = auto()
    # A function of bounded variables, or a link of unbounded ones, that reads no data.
    SCALE = auto()
    # Linear in the other variables, given the scales.
    LINEAR = auto()
    # A monotone function of that.
    LINK = auto()


class Dependence(NamedTuple):
    """A part's form, the free variables that it reads, and whether it also reads an array."""

    form: Form = Form.FIXED
    variables: frozenset[Any] = frozenset()
    reads_data: bool = False


class Linearity:
    """The free variables that make a model more than a generalised linear one.

    Attributes
    ----------
    nonlinear : set
        All of them.
    stepping : set
        Those that a comparison or a floor reads, so that the log density may jump.
    mixed : set
        Those whose own prior is a mixture.
    constrained : set
        The bounded ones, which count as scales.
    """

    def __init__(self, model: pm.Model) -> None:
        self.nonlinear, self.stepping, self.mixed = set[Any](), set[Any](), set[Any]()
        self.constrained = set[Any]()
        self._model, self._known = model, dict[Any, Dependence]()
        for node in toposort([*model.basic_RVs, *model.potentials]):
            inputs = [self._known.get(one, Dependence()) for one in node.inputs]
            if isinstance(node.op, MeasurableOp):
                self._distribution(node, inputs)
            elif any(one.variables for one in inputs) and _name(node.op) not in SHAPES:
                self._known |= dict.fromkeys(node.outputs, self._operation(node, inputs))
        for potential in model.potentials:
            self.nonlinear |= self._known.get(potential, Dependence()).variables

    def _distribution(self, node: Any, inputs: list[Dependence]) -> None:
        family = op_name(node.op).removesuffix("RV").strip("_")
        read = _variables(inputs)
        own = next((one for one in node.outputs if one in self._model.free_RVs), None)
        transform = self._model.rvs_to_transforms.get(own)
        is_bounded = (
            own is not None and getattr(transform, "name", None) not in UNBOUNDED_TRANSFORMS
        )
        if family in LOCATION_FAMILIES:
            self.nonlinear |= _variables([one for one in inputs if one.form is Form.LINK])
        elif family in MIXTURES or not (family in LINK_FAMILIES or is_bounded):
            self.nonlinear |= read if own is None else read | {own}
        if own is None:
            # The component of a mixture, say, stands for its parameters.
            self._known |= dict.fromkeys(node.outputs, Dependence(Form.SCALE, read))
            return
        if family in MIXTURES:
            self.mixed.add(own)
        if is_bounded:
            self.constrained.add(own)
        self._known[own] = Dependence(Form.SCALE if is_bounded else Form.LINEAR, frozenset([own]))

    def _operation(self, node: Any, inputs: list[Dependence]) -> Dependence:
        name, varying = _name(node.op), [one for one in inputs if one.variables]
        pairs = zip(node.inputs, inputs, strict=True)
        meets_array = any(not own.variables and _is_array(one) for one, own in pairs)
        meets_array &= name not in REARRANGING
        reads_data = meets_array or any(one.reads_data for one in inputs)
        if name == "TrueDiv" and inputs[1].variables:
            name, varying = "Mul", [*filter(_varies, inputs[:1]), _through_link(inputs[1])]
        form = _form(name, varying, reads_data)
        if form is None:
            self.nonlinear |= _variables(varying)
            if name in STEPS:
                self.stepping |= _variables(varying)
            # Given these variables, which are scattered, the result is as good as fixed.
            return Dependence(Form.SCALE, _variables(varying))
        return Dependence(form, _variables(varying), reads_data)


def _form(name: str, inputs: list[Dependence], reads_data: bool) -> Form | None:
    """Return the form of an Op's result, from its inputs that vary; None if it has none of them."""
    forms = [one.form for one in inputs]
    highest, effects = max(forms), [form for form in forms if form > Form.SCALE]
    if not effects and not reads_data:
        is_factorisation = name.endswith("Dot") and len(inputs) > 1
        return None if name in PERIODIC or is_factorisation else Form.SCALE
    if name in REARRANGING:
        return highest
    if name in MONOTONE and len(inputs) == 1:
        return _through_link(inputs[0]._replace(reads_data=reads_data)).form
    is_linear = {
        **dict.fromkeys(ADDING, highest < Form.LINK or len(effects) == 1),
        **dict.fromkeys(SUMMING, highest < Form.LINK),
        **dict.fromkeys([*MULTIPLYING, "TrueDiv"], len(effects) <= 1),
    }
    return max(highest, Form.LINEAR) if is_linear.get(name) else None


def _through_link(found: Dependence) -> Dependence:
    return found._replace(form=Form.LINK if found.reads_data else Form.SCALE)


def _varies(found: Dependence) -> bool:
    return bool(found.variables)


def _variables(inputs: list[Dependence]) -> frozenset[Any]:
    return frozenset().union(*(one.variables for one in inputs))


def _is_array(variable: Any) -> bool:
    return any(length != 1 for length in getattr(variable.type, "shape", ()))


def _name(op: Any) -> str:
    return op_name(op.scalar_op if op_name(op) == "XElemwise" else op)
