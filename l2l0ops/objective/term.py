"""Terms, and the objective that is their sum."""

import copy
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import HOST, Array, Device, DType, to_host
from l2l0ops._origin import Labels, Origin, origin_of, remembering
from l2l0ops._ranks import communicator_of, is_distributed, summed, together
from l2l0ops._validation import float_array, non_negative, refuse_where
from l2l0ops.functions.base import Function, frozen
from l2l0ops.functions.blocks import Blocks
from l2l0ops.objective import labelling
from l2l0ops.objective.distribution import held_alike, own_part, shares_of
from l2l0ops.objective.fields import TermFields
from l2l0ops.objective.part import Part
from l2l0ops.objective.splitting import split_into_parts
from l2l0ops.objective.unknowns import (
    Solution,
    Unknowns,
    Values,
    common_dims,
    joined,
    joint_map,
    named_unknowns,
    sole_unknown,
)
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.description import keeps_axes
from l2l0ops.operators.distributed import DistributedMap
from l2l0ops.operators.joint import JointMap, members_of
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.nonlinear_map import arguments_of, arguments_of_sum, map_of


class _SumOfParts:
    """What a term and an objective have in common."""

    _parts: tuple[Part, ...]
    _device = HOST
    __array_ufunc__ = None  # So that a NumPy number times a term is left to the term.

    @property
    def dims(self) -> tuple[int, ...] | Any:
        """The shape of x, or a dictionary of shapes if the unknowns are named."""
        if self._is_named:
            return {unknown.name: unknown.dims for unknown in self._unknowns.each}
        if (shares := shares_of(self._parts)) is not None:
            common_dims([part.operator for part in self._parts])
            return (shares.size,)
        return common_dims([part.operator for part in self._parts])

    @property
    def dtype(self) -> DType:
        """The type of x, which is single precision only if every operator and every y is.

        With named unknowns it is the real type of their common precision.
        """
        return self._unknowns.dtype

    def value(self, x: Values) -> float:
        """The cost at ``x``."""
        objective, flat = self._prepared(x)
        if (shares := objective._unknowns.shares) is None:
            return sum(part.loss.value(part.residual(flat)) for part in objective._parts)
        with together(shares.comm):
            values = np.array([part.loss.value(part.residual(flat)) for part in objective._parts])
        is_shared_out = [isinstance(part.operator, DistributedMap) for part in objective._parts]
        return float(np.where(is_shared_out, summed(shares.comm, values), values).sum())

    def gradient(self, x: Values) -> Solution:
        """The gradient at ``x``, in its shape. For complex x it is ∂/∂Re + i ∂/∂Im."""
        objective, flat = self._prepared(x)
        total = np.zeros_like(flat)
        for part in objective._parts:
            slope = part.loss.majorant(part.residual(flat)).slope
            total += part.operator.linearised(flat).adjoint(slope)
        total = objective._device.put(total)
        is_flat = objective._unknowns.shares is None and getattr(x, "ndim", None) == 1
        return total if is_flat else objective._unknowns.shaped(total)

    def __add__(self, other: "Term | Objective") -> "Objective":
        if not isinstance(other, Term | Objective):
            return NotImplemented
        return Objective([*as_objective(self).terms, *as_objective(other).terms])

    def __radd__(self, other: int) -> "Objective":
        # `sum` starts from the integer 0.
        return as_objective(self) if isinstance(other, int) and other == 0 else NotImplemented

    @property
    def _is_named(self) -> bool:
        return any(isinstance(part.operator, JointMap) for part in self._parts)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return joined(self._parts)[0] if self._is_named else sole_unknown(self._parts)

    @cached_property
    def _labels(self) -> dict[str | None, Labels]:
        return _labels_of_unknowns(as_objective(self).terms)

    def _origins(self, x: Values | None = None) -> list[Origin]:
        """Those of all the terms' arrays, and then of ``x``."""
        found = [each for term in as_objective(self).terms for each in labelling.origins(term)]
        return found + [origin_of(each) for each in (x.values() if isinstance(x, Mapping) else [x])]

    def _on(self, device: Device) -> Self:
        """The same objective, with its operators working on ``device``."""
        if device.is_host or device == self._device:
            return self
        moved = self._with_parts(replace(p, operator=p.operator.on(device)) for p in self._parts)
        vars(moved).update(_device=device)
        return moved

    def _with_parts(self, parts: Iterable[Part]) -> Self:
        variant = copy.copy(self)
        vars(variant).update(_parts=tuple(parts))
        vars(variant).pop("_unknowns", None)
        return variant

    def _prepared(self, x: Values) -> tuple[Self, Array]:
        confined = (each.device for each in self._origins(x) if each.is_confined and each.device)
        objective = self._on(next(confined, HOST))
        return objective, objective._flattened("x", x)

    def _flattened(self, name: str, x: Values, *, zero_if_absent: bool = False) -> Array:
        labels = next(iter(self._labels.values()), None)
        return self._unknowns.flattened(name, x, labels, zero_if_absent=zero_if_absent)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Term(_SumOfParts, TermFields):
    """weight · Σ function(Op x − y).

    Terms are immutable and keep copies of their arrays. ``+`` makes an :class:`Objective`,
    a number times a term scales its weight, and ``dataclasses.replace`` makes a variant.
    Labelled arrays (xarray's) are lined up by the names of their axes.

    Parameters
    ----------
    Op
        Anything with ``shape``, ``matvec`` and ``rmatvec``, a dense or sparse matrix, an ODL
        operator, or a :class:`Nonlinear`. For several unknowns, a dictionary with an operator for
        each that takes part: ``Op x`` is then the sum of their products.
    function
        A :class:`Function`, or :class:`Blocks` for a stacked operator. For complex values it
        sees the modulus.
    y
        The data, or a penalty's offsets, with the shape ``Op.dimsd`` or flat. A sample may be
        NaN only if its weight is zero.
    weight
        A number, or an array with one for each summand. None may be negative.
    group_axis
        One axis of ``Op.dimsd``, or several. The function sees the Euclidean norm along them.
        For a ``pylops.VStack``, axis 0 runs over its members.
    groups
        Instead of ``group_axis``, an integer label for each element. The function sees the
        norm of the elements that share a label, in order of label.
    mu
        The paper's single μ: a constant curvature for the whole term, weight included, in
        place of the function's own. It must be at least :attr:`lipschitz`.

    Examples
    --------
    >>> import pylops
    >>> import l2l0ops as lo
    >>> fit = lo.Term(pylops.Identity(3), lo.LeastSquares(), y=[1.0, 2.0, 2.0])
    >>> steps = lo.Term(lo.Differences(3), lo.Huber(1.0))
    >>> (fit + 2 * steps).value([1.0, 2.0, 3.0])
    2.5
    """

    Op: Any  # Whatever was given, for the caller knows more of it than any type here could say.
    function: Function | Blocks
    _: KW_ONLY
    y: Array | None = None
    weight: float | Array = 1.0
    group_axis: int | tuple[int, ...] | None = None
    groups: Array | None = None
    mu: float | None = None
    _parts: tuple[Part, ...] = field(init=False)

    def __init__(
        self,
        Op: Operator | Mapping[str, Operator],
        function: Function | Blocks,
        *,
        y: ArrayLike | None = None,
        weight: ArrayLike = 1.0,
        group_axis: int | tuple[int, ...] | None = None,
        groups: ArrayLike | None = None,
        mu: float | None = None,
    ) -> None:
        vars(self).update(Op=Op, function=function, y=y, weight=weight)
        vars(self).update(group_axis=group_axis, groups=groups, mu=mu)
        with together(communicator_of(Op)):
            self.__post_init__()

    def __post_init__(self) -> None:
        if not isinstance(self.function, Function | Blocks):
            raise TypeError(
                f"function must be an object such as LeastSquares(), got {self.function!r}"
            )
        vars(self).update(labelling.alignment(self, labelling.own_labels(self)))
        weight = float_array("weight", self.weight)
        refuse_where("weight", weight, weight < 0, "must not be negative")
        kept = frozen(weight, self.weight) if weight.ndim else float(weight)
        object.__setattr__(self, "weight", kept)
        y = None
        if self.y is not None:
            y = frozen(float_array("y", self.y, allow_complex=True, allow_non_finite=True))
            object.__setattr__(self, "y", frozen(y, self.y))
        if self.groups is not None:
            object.__setattr__(self, "groups", frozen(to_host(self.groups), self.groups))
        if isinstance(self.Op, Mapping):
            object.__setattr__(self, "Op", dict(self.Op))
        operator = _operator(self.Op, y, labelling.origins(self))
        object.__setattr__(self, "_parts", split_into_parts(own_part(self, operator), operator))

    def __mul__(self, factor: float) -> "Term":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = non_negative("the factor of a term", factor)
        weight = remembering(np.multiply(factor, self.weight), origin_of(self.weight))
        return replace(self, weight=weight, mu=factor * self.mu if self.mu and factor else None)

    __rmul__ = __mul__

    @property
    def lipschitz(self) -> float | None:
        """The paper's L, a Lipschitz constant of the gradient in ``Op x``, if one is known."""
        constants = [loss.lipschitz for part in self._parts for loss in part.losses]
        known = [constant for constant in constants if constant is not None]
        return max(known) if len(known) == len(constants) else None

    def __repr__(self) -> str:
        operator = self._parts[0].operator if self._is_named else type(self.Op).__name__
        fields = [str(operator), repr(self.function)]
        for name in ("y", "weight", "group_axis", "groups", "mu"):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                fields.append(f"{name}=<shape {value.shape}>")
            elif value is not None:
                fields.append(f"{name}={value:.6g}" if name == "weight" else f"{name}={value}")
        return f"Term({', '.join(fields)})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Objective(_SumOfParts):
    """A sum of terms, usually made with ``+``.

    Attributes
    ----------
    terms
        The terms, as a tuple.

    Examples
    --------
    >>> import pylops
    >>> import l2l0ops as lo
    >>> near = [lo.Term(pylops.Identity(1), lo.LeastSquares(), y=[y]) for y in (1.0, 3.0)]
    >>> lo.Objective(near).gradient([2.0])
    array([0.])
    """

    terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[Term]) -> None:
        terms = tuple(terms)
        if not terms or not all(isinstance(term, Term) for term in terms):
            raise TypeError(f"terms must be one or more Term objects, got {terms!r}")
        if labels := _labels_of_unknowns(terms):
            terms = tuple(_aligned(term, labels) for term in terms)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(
            self, "_parts", held_alike([part for term in terms for part in term._parts])
        )
        if self._is_named:
            object.__setattr__(self, "_parts", joined(self._parts)[1])
        _ = self.dims  # Raises if the terms disagree.

    def __mul__(self, factor: float) -> "Objective":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Objective(term * factor for term in self.terms)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def as_objective(objective: object) -> Objective:
    """A term or an objective, as an objective."""
    if not isinstance(objective, Term | Objective):
        raise TypeError(f"objective must be a Term or a sum of terms, got {objective!r}")
    return Objective([objective]) if isinstance(objective, Term) else objective


def _operator(
    Op: Operator | Mapping[str, Operator], y: Array | None, origins: Iterable[Origin]
) -> LinearMap:
    # An operator that meets data which NumPy cannot convert may well not take NumPy's arrays.
    device = next((each.device for each in origins if each.is_confined and each.device), HOST)
    if not isinstance(Op, Mapping):
        if is_distributed(Op):
            return DistributedMap.of(Op)
        arguments = arguments_of(operator := map_of(Op).on(device))
        return joint_map(arguments, named_unknowns([(arguments, y)])) if arguments else operator
    if any(map(is_distributed, Op.values())):
        raise TypeError("named unknowns cannot be distributed: join them with pylops-mpi instead")
    if not Op or not all(isinstance(name, str) for name in Op):
        raise TypeError(f"the keys of Op must be the names of unknowns, got {list(Op)}")
    members: dict[str | None, LinearMap] = {
        name: map_of(each, name=f"Op[{name!r}]").on(device) for name, each in Op.items()
    }
    sizes = {member.shape[0] for member in members.values()}
    shapes = {member.dimsd for member in members.values() if len(member.dimsd) > 1}
    if len(sizes) > 1 or len(shapes) > 1:
        found = ", ".join(f"{member.dimsd} for {name!r}" for name, member in members.items())
        raise ValueError(f"the operators of one term must have the same dimsd, got {found}")
    if not all(member.is_linear for member in members.values()):
        members = arguments_of_sum(members)
    return joint_map(members, named_unknowns([(members, y)]))


def _labels_of_unknowns(terms: Iterable[Term]) -> dict[str | None, Labels]:
    """The labels that data lend to the unknowns which are seen on the same axes."""
    found: dict[str | None, Labels] = {}
    with_data_first = sorted(terms, key=lambda term: term.y is None)
    for term in with_data_first:
        if (labels := labelling.own_labels(term)) is None:
            continue
        for part in term._parts:
            for unknown, operator in members_of(part.operator, term._unknowns.each).items():
                if len(labels.dims) == len(unknown.dims) and keeps_axes(operator.describe()):
                    found.setdefault(unknown.name, labels)
    return found


def _aligned(term: Term, labels: Mapping[str | None, Labels]) -> Term:
    """``term`` with its labelled arrays in the order of the axes of its first labelled unknown."""
    names = list(term.Op) if isinstance(term.Op, Mapping) else [None]
    reference = next((labels[name] for name in names if name in labels), None)
    own = labelling.own_labels(term)
    if own is None or reference is None or not set(reference.dims) <= set(own.dims):
        return term  # Its data lie on other axes.
    changes = labelling.alignment(term, reference)
    return replace(term, **changes) if changes else term  # type: ignore[arg-type]
