"""The case format, version 1. Powers are in MW and money in $; costs and emissions are rates for an hour."""

import math
from collections.abc import Iterable
from itertools import repeat
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    StringConstraints,
    Tag,
    field_validator,
)

FORMAT_VERSION = 1
MAX_UNITS, MAX_PERIODS, MAX_BUSES, MAX_ZONES, MAX_POINTS = 5_000, 10_000, 15_000, 50, 200
MAX_BUS_PERIODS = 250_000  # periods times the rows of the bus table
MAX_FILE_BYTES, MAX_CELLS, MAX_NESTING, MAX_MAGNITUDE = 64 * 2**20, 5_000_000, 16, 1e15
UNLIMITED_MW = 1e6  # stands in for a limit on power that a file leaves out


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _flag(value: object) -> object:
    return bool(value) if isinstance(value, int | float) and value in (0, 1) else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, Field(strict=True, ge=-(10**9), le=10**9), BeforeValidator(_whole)]
# A whole number of hours is stored without a decimal point, and so keeps the digest of its case.
SignedHours = Annotated[Number, Field(ge=-1e9, le=1e9), AfterValidator(_whole), PlainSerializer(_whole)]
Hours = Annotated[SignedHours, Field(ge=0)]
Text = Annotated[str, Field(strict=True, max_length=10_000)]
Flag = Annotated[bool, Field(strict=True), BeforeValidator(_flag)]
Fraction = Annotated[Positive, Field(le=1)]
Points = Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=MAX_POINTS)]

# A figure that may change over time is one number, or a list with one for each period.
_BY_SHAPE = Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<one>")
NumberByPeriod = Annotated[Annotated[Number, Tag("<one>")] | Annotated[tuple[Number, ...], Tag("<list>")], _BY_SHAPE]
PositiveByPeriod = Annotated[
    Annotated[Positive, Tag("<one>")] | Annotated[tuple[Positive, ...], Tag("<list>")], _BY_SHAPE
]
NonNegativeByPeriod = Annotated[
    Annotated[NonNegative, Tag("<one>")] | Annotated[tuple[NonNegative, ...], Tag("<list>")], _BY_SHAPE
]
NumberOrNightByPeriod = Annotated[
    Annotated[Number, Tag("<one>")] | Annotated[tuple[Number | None, ...], Tag("<list>")], _BY_SHAPE
]


LoadsByBus = Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1, max_length=MAX_PERIODS)]
# The terms that may be lists, and their paths within a unit.
TERMS_BY_PERIOD = {name: f"cost.{name}" for name in "abc"} | {
    name: f"emission.{name}" for name in ("alpha", "beta", "gamma")
}


class _Texts(dict[str, str]):
    """A case is a key of caches, so all in it must have a hash."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


_Label = Annotated[str, StringConstraints(strict=True, strip_whitespace=True, min_length=1, max_length=10_000)]
Labels = Annotated[dict[_Label, _Label], Field(max_length=50), AfterValidator(_Texts)]


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @field_validator(
        "prohibited_zones",
        "start_costs",
        "labels",
        "notes",
        "source",
        "emission_unit",
        "dcline",
        "dclinecost",
        "branch_g",
        "rates_current",
        check_fields=False,
    )
    @classmethod
    def _empty_is_absent(cls, value: Any) -> Any:
        """A table cannot tell empty from absent, so neither does a case."""
        return (value.strip() if isinstance(value, str) else value) or None

    def given(self) -> list[str]:
        """The names of the fields that hold a value."""
        return [name for name, value in self if value is not None]


class Cost(Record):
    """Thermal: a + b P + c P^2 + cubic P^3 + |d sin(e (p_min - P))|, or points. Renewable: prices on its schedule."""

    a: NumberByPeriod | None = None  # $/h
    b: NumberByPeriod | None = None  # $/MWh
    c: NumberByPeriod | None = None  # $/MW^2h
    cubic: Number | None = None  # $/MW^3h
    d: Number | None = None  # $/h
    e: Number | None = None  # rad/MW
    points: Points | None = None  # [MW, $/h]
    direct: Number | None = None  # $/MWh scheduled
    direct_hydro: Number | None = None  # $/MWh, up to the expected hydro power
    reserve: NonNegative | None = None  # $/MWh scheduled but not available
    penalty: NonNegative | None = None  # $/MWh available but not scheduled


class ReactiveCost(Record):
    """a + b Q + c Q^2, or convex points whose first and last pieces go on."""

    a: Number | None = None  # $/h
    b: Number | None = None  # $/MVArh
    c: NonNegative | None = None  # $/MVAr^2h
    points: Points | None = None  # [MVAr, $/h]


class Emission(Record):
    """alpha + beta P + gamma P^2 + eta exp(delta P), or points; in the case's emission unit an hour."""

    alpha: NumberByPeriod | None = None
    beta: NumberByPeriod | None = None
    gamma: NumberByPeriod | None = None
    eta: Number | None = None
    delta: Number | None = None  # 1/MW
    points: Points | None = None


class Wind(Record):
    rated_mw: NonNegativeByPeriod
    weibull_scale: PositiveByPeriod  # m/s
    weibull_shape: PositiveByPeriod
    v_in: NonNegativeByPeriod  # m/s
    v_rated: PositiveByPeriod  # m/s
    v_out: PositiveByPeriod  # m/s


class Solar(Record):
    rated_mw: NonNegativeByPeriod
    lognormal_mu: NumberOrNightByPeriod  # of ln(W/m^2); null in a period without sun
    lognormal_sigma: PositiveByPeriod
    g_std: PositiveByPeriod  # W/m^2 at which the plant gives its rating
    r_c: PositiveByPeriod  # W/m^2 below which the output is quadratic


class Hydro(Record):
    rated_mw: NonNegativeByPeriod
    gumbel_location: NumberByPeriod  # m^3/s
    gumbel_scale: PositiveByPeriod  # m^3/s
    efficiency: PositiveByPeriod
    density: PositiveByPeriod  # kg/m^3
    gravity: PositiveByPeriod  # m/s^2
    head_m: PositiveByPeriod


UnitKind = Literal["thermal", "wind", "solar", "solar_hydro", "storage"]
UNIT_KINDS = get_args(UnitKind)


class Unit(Record):
    name: Annotated[Text, Field(min_length=1, max_length=200)]
    kind: UnitKind = "thermal"
    bus: Whole | None = None
    p_min: NumberByPeriod  # MW
    p_max: NumberByPeriod  # MW
    ramp_up: NonNegative | None = None  # MW a period
    ramp_down: NonNegative | None = None  # MW a period
    p_initial: Number | None = None  # MW, in the period before the first
    prohibited_zones: Annotated[tuple[tuple[Number, Number], ...], Field(max_length=MAX_ZONES)] | None = None  # MW
    q_min: Number | None = None  # MVAr
    q_max: Number | None = None  # MVAr
    q_per_mw: Number | None = None  # MVAr for each MW: a fixed power factor
    q_min_points: Points | None = None  # [MW, MVAr]: a capability curve, whose first and last pieces go on
    q_max_points: Points | None = None
    v_min: Positive | None = None  # per unit
    v_max: Positive | None = None  # per unit
    cost: Cost = Cost()
    q_cost: ReactiveCost | None = None
    emission: Emission | None = None
    wind: Wind | None = None
    solar: Solar | None = None
    hydro: Hydro | None = None
    min_up: Hours | None = None
    min_down: Hours | None = None
    hot_start_cost: NonNegative | None = None  # $
    cold_start_cost: NonNegative | None = None  # $
    cold_start_hours: Hours | None = None
    initial_hours: SignedHours | None = None  # hours on (positive) or off (negative) before the first
    start_costs: Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(max_length=MAX_POINTS)] | None = None
    start_limit_mw: NonNegative | None = None  # in the period of a start
    stop_limit_mw: NonNegative | None = None  # in the period before a stop
    stop_cost: NonNegative | None = None  # $
    start_emission: NonNegative | None = None
    must_run: Flag | None = None
    energy_mwh: NonNegative | None = None
    initial_mwh: NonNegative | None = None
    final_mwh: NonNegative | None = None  # the least that a store ends with
    min_mwh: NonNegative | None = None
    inflow_mw: NonNegativeByPeriod | None = None  # into a store; it may be spilt
    charge_efficiency: Fraction | None = None
    discharge_efficiency: Fraction | None = None

    labels: Labels | None = None  # such as its fuel or its owner, which no solver reads

    @property
    def has_profile(self) -> bool:
        """Whether a limit is given for each period."""
        return isinstance(self.p_min, tuple) or isinstance(self.p_max, tuple)

    @property
    def listed_terms(self) -> list[str]:
        """The terms of its cost and emission that are given for each period."""
        return [name for name, path in TERMS_BY_PERIOD.items() if isinstance(figure_at(self, path), tuple)]

    @property
    def is_out(self) -> np.ndarray:
        """For each period, or once for all. A unit whose limits are single numbers is never out, even if both are 0."""
        return np.equal(self.p_min, 0) & np.equal(self.p_max, 0) & self.has_profile

    @property
    def range_mw(self) -> tuple[float, float]:
        """The lowest p_min and the highest p_max of the periods in which the unit is not out."""
        if not (isinstance(self.p_min, tuple) or isinstance(self.p_max, tuple)):
            return self.p_min, self.p_max
        lows, highs = (end if isinstance(end, tuple) else repeat(end) for end in (self.p_min, self.p_max))
        in_service = [pair for pair in zip(lows, highs, strict=False) if pair != (0, 0)] or [(0.0, 0.0)]
        return min(in_service)[0], max(high for _, high in in_service)


def figure_at(unit: Unit, path: str) -> Any:
    """Such as "cost.b"; None if the unit has none."""
    value: Any = unit
    for name in path.split("."):
        value = getattr(value, name, None)
    return value


def unit_column(units: Iterable[Unit], path: str, missing: float = 0.0) -> np.ndarray:
    if path in ("p_min", "p_max"):
        return np.array([unit.range_mw[path == "p_max"] for unit in units], float)
    values = [figure_at(unit, path) for unit in units]
    if path in (*TERMS_BY_PERIOD.values(), "inflow_mw"):
        values = [math.fsum(value) / len(value) if isinstance(value, tuple) else value for value in values]
    return np.array([missing if value is None else value for value in values], float)


class Loss(Record):
    """Kron's formula: P'BP + B0'P + B00."""

    B: tuple[tuple[Number, ...], ...]  # 1/MW
    B0: tuple[Number, ...] | None = None
    B00: Number | None = None  # MW


class Network(Record):
    """The tables of a MATPOWER version 2 case, cut to the columns that are used."""

    base_mva: Positive
    bus: Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1, max_length=MAX_BUSES)]
    gen: Annotated[tuple[tuple[Number, ...], ...], Field(max_length=5 * MAX_UNITS)]
    branch: Annotated[tuple[tuple[Number, ...], ...], Field(max_length=10 * MAX_BUSES)]
    dcline: Annotated[tuple[tuple[Number, ...], ...], Field(max_length=MAX_UNITS)] | None = None
    dclinecost: Annotated[tuple[tuple[Number, ...], ...], Field(max_length=MAX_UNITS)] | None = None
    branch_g: tuple[Number, ...] | None = None  # per unit: the conductance beside each branch's b
    rates_current: Flag | None = None  # rateA limits the current, as the MVA at a voltage of 1 per unit


class Case(Record):
    """A validated system. `jaxdispatch.load_case` and `jaxdispatch.make_case` build one."""

    format_version: Literal[1]
    name: Text = "case"
    kind: Text
    source: Text | None = None
    notes: tuple[Text, ...] | None = None
    emission_unit: Text | None = None
    demand_mw: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_PERIODS)] | None = None
    bus_demand_mw: LoadsByBus | None = None  # [period][row of the bus table]
    bus_demand_mvar: LoadsByBus | None = None
    period_hours: Annotated[Positive, Field(le=10_000)] | None = None
    reserve_fraction: NonNegative | None = None
    reserve_mw: NonNegativeByPeriod | None = None
    units: Annotated[tuple[Unit, ...], Field(min_length=1, max_length=MAX_UNITS)]
    loss: Loss | None = None
    network: Network | None = None

    @property
    def periods(self) -> int:
        """How many there are; a network that gives no demand has one."""
        return len(self.demand_mw or self.bus_demand_mw or ()) or 1

    @property
    def hours(self) -> float:
        """The length of a period."""
        return self.period_hours or 1.0

    @property
    def unit_names(self) -> list[str]:
        """In the order of a schedule's columns."""
        return [unit.name for unit in self.units]

    @property
    def has_emission(self) -> bool:
        """Whether there is a second objective."""
        return any(unit.emission for unit in self.units)

    @property
    def labels(self) -> dict[str, list[str]]:
        """Each label's text for every unit, which is empty where a unit has none."""
        names = dict.fromkeys(name for unit in self.units for name in unit.labels or ())
        return {name: [(unit.labels or {}).get(name, "") for unit in self.units] for name in names}

    def column(self, path: str, missing: float = 0.0) -> np.ndarray:
        """One field of every unit, such as "p_min" or "cost.b": float64 [units].

        Limits are each unit's `range_mw`, and a term that changes by period is its mean.
        """
        return unit_column(self.units, path, missing)

    def to_dict(self) -> dict[str, Any]:
        """The case as its JSON file holds it, with the network inside."""
        return self.model_dump(mode="json", exclude_defaults=True) | {"name": self.name}

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {self.kind}, {len(self.units)} units, {self.periods} periods)"

    __str__ = __repr__
