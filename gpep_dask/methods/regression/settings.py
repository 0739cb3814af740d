"""What is estimated, and how."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_serializer,
    field_validator,
    model_validator,
)

from gpep_dask.numerics.expression import Expression
from gpep_dask.settings import Settings

LOCAL_REGRESSION = "local-regression"
LOCAL_LOGISTIC = "local-logistic"
KRIGING = "kriging"

Coefficient = Annotated[float, Field(ge=-1, le=1)]

_REGRESSION_KEYS = ("classifier", "weights", "min_neighbours", "radius", "ridge")
_INTERMITTENT = {"transform": "boxcox", "min": 0.0, "occurrence": True}
_PRESETS: dict[str, dict[str, Any]] = {
    "precipitation": _INTERMITTENT,
    "swe": _INTERMITTENT,
    "temperature": {"anomalies": True},
    "temperature-range": {"anomalies": True, "min": 0.0},
    "dew-point": {"anomalies": True},
    "humidity": {"anomalies": True, "min": 0.0},
    "wind-speed": {"transform": "boxcox", "exponent": 2.0, "min": 0.0},
    "pressure": {"anomalies": True, "min": 0.0},
    "shortwave": {"anomalies": True, "min": 0.0},
}
# Not among the presets, which count as given in the data's units.
_MAXIMA = {"humidity": 100.0}


class Ecdf(Settings):
    """Normal scores from the distribution of positive values in each calendar month."""

    pooled: bool = True
    """One distribution for all stations, or one for each."""
    dry_score: float = Field(default=-4.0, lt=0)
    """The score of zero."""
    smallest: NonNegativeFloat = 0.01
    """Back-transformed values below this become zero."""
    inverse: Literal["interpolate", "gamma"] = "interpolate"
    """Go back through the empirical quantiles or a fitted gamma distribution."""


class Variable(Settings):
    """One variable's distribution, predictors and correlations."""

    kind: Literal[
        "precipitation",
        "temperature",
        "temperature-range",
        "swe",
        "dew-point",
        "humidity",
        "wind-speed",
        "pressure",
        "shortwave",
        "generic",
    ] = "generic"
    """Presets of the units, `transform`, bounds, `occurrence` and `anomalies`. `humidity` is relative."""
    transform: Literal["none", "boxcox", "ecdf"] = "none"
    """The space in which errors are taken to be normal."""
    exponent: PositiveFloat = 4.0
    """Box-Cox: ``z = exponent * (x ** (1 / exponent) - 1)``."""
    ecdf: Ecdf = Ecdf()
    """Options of the `ecdf` transform."""
    transform_after_fit: bool = False
    """Regress untransformed values, and transform only for the spread and the members."""
    min: float | None = None
    """Lower bound of observations, estimates and members."""
    max: float | None = None
    """Upper bound of observations, estimates and members."""
    occurrence: bool = False
    """Members are zero unless an event occurs."""
    threshold: float | None = None
    """An event is a value above this, and `<var>_poe` its probability. Default with `occurrence`: 0."""
    smallest_event: NonNegativeFloat = 0.1
    """The least a member holds when an event occurs."""
    cap: bool = False
    """Keep members below the neighbours' largest value plus 0.2 sigma (untransformed: 2 sigma)."""
    predictors: list[str] | None = None
    """Default: `lat`, `lon`, `elev` where it is known, and every further predictor given."""
    climatology: bool = True
    """Kriging interpolates about monthly normals. Other estimators have none."""
    drawn: bool = True
    """Whether the members hold this variable."""
    length: PositiveFloat | None = None
    """Correlation length of the random field, km; default: estimated."""
    length_threshold: float | None = None
    """Estimating `length` from observations, use only values above this."""
    lag1: Coefficient | None = None
    """Correlation of the random field between consecutive steps; default: estimated."""
    anomalies: bool = False
    """Estimating correlations from observations, first remove a running mean."""
    link: str | None = None
    """The variable whose random field this one's follows."""
    link_correlation: Coefficient | None = None
    """Correlation with `link`; default: estimated."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"kind": given}
        return {**_PRESETS.get(str(given.get("kind")), {}), **given} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.bounds[0] >= self.bounds[1]:
            raise ValueError(f"min ({self.bounds[0]}) must be below max ({self.bounds[1]})")
        if self.link is None and self.link_correlation is not None:
            raise ValueError("link_correlation needs link, the name of the other variable")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of values. Both transforms are defined for amounts only."""
        low = float("-inf") if self.min is None else self.min
        high = _MAXIMA.get(self.kind, float("inf")) if self.max is None else self.max
        return (low if self.transform == "none" else max(low, 0.0)), high

    @property
    def event_threshold(self) -> float | None:
        """None if no probability is wanted."""
        return 0.0 if self.threshold is None and self.occurrence else self.threshold


class Estimator(Settings):
    """How values and event probabilities are estimated between stations."""

    name: Any = KRIGING
    """`kriging`, `local-regression` or a scikit-learn regressor such as `ensemble.RandomForestRegressor`.
    From Python, also any object with `fit` and `predict`."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """Arguments of a scikit-learn regressor."""
    scope: Literal["global", "local"] = "global"
    """Fit a scikit-learn regressor once per step, or at every cell with sample weights."""
    classifier: Any = LOCAL_LOGISTIC
    """`local-logistic` or a scikit-learn classifier, for event probabilities. Kriging has its own."""
    classifier_arguments: dict[str, Any] = Field(default_factory=dict)
    """Arguments of a scikit-learn classifier."""
    classifier_scope: Literal["global", "local"] = "global"
    """As `scope`, for the classifier."""
    neighbours: PositiveInt = 35
    """The most stations in a local fit."""
    min_neighbours: PositiveInt | None = None
    """The fewest, taken from beyond `radius` if need be; default: `neighbours`."""
    radius: PositiveFloat = 100.0
    """Search distance, km, and the least `maxdist`."""
    weights: str = "(1 - (dist / maxdist) ** 3) ** 3"
    """A station's weight as a formula of `dist` and `maxdist`, in km."""
    uncertainty: Literal["leave-one-out", "residuals", "k-fold"] = "leave-one-out"
    """Sigma from the neighbours' cross-validated errors, or (local regression only) from the residuals
    or the k-fold errors of the cell's own fit."""
    folds: int = Field(default=10, ge=2)
    """Folds of `k-fold`, and of a global estimator's errors."""
    ridge: PositiveFloat = 0.3
    """Penalty on the standardised slopes of `local-logistic`."""
    edition: Literal[1, 2, 3] = 3
    """Of kriging. The first has no climatology, and the second gives precipitation less spread.
    A store keeps the edition that it was begun with."""

    def _identifying(self) -> dict[str, Any]:
        """A new edition of kriging must not keep `write` from resuming another estimator's store."""
        return dict(self) if self.name == KRIGING else dict(self) | {"edition": 2}

    @field_serializer("name", "classifier", when_used="json")
    def _describe(self, learner: Any) -> str:
        return str(learner)

    @field_validator("weights")
    @classmethod
    def _check_weights(cls, text: str) -> str:
        Expression(text).evaluate({"dist": 1.0, "maxdist": 2.0})
        return text

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return given if isinstance(given, dict | Estimator) else {"name": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.min_neighbours or 0) > self.neighbours:
            raise ValueError(f"min_neighbours must not exceed neighbours ({self.neighbours})")
        unused = [
            key for key in _REGRESSION_KEYS if getattr(self, key) != type(self).model_fields[key].default
        ]
        if self.name == KRIGING and unused:
            raise ValueError(
                f'{unused[0]} has no effect on kriging; set name = "{LOCAL_REGRESSION}" or leave it out'
            )
        if self.uncertainty != "leave-one-out" and self.name != LOCAL_REGRESSION:
            raise ValueError(f'uncertainty = "{self.uncertainty}" needs name = "{LOCAL_REGRESSION}"')
        return self


class Correlation(Settings):
    """Where the random fields' correlations come from, where a variable does not give them."""

    source: Literal["errors", "observations"] = "errors"
    """Standardised errors at withheld stations, or the observed series as in Tang et al. (2024)."""
    window: PositiveInt = 31
    """Steps in the running mean that `anomalies` removes."""
    matrix: list[list[Coefficient]] | None = None
    """Correlations between all drawn variables, in their order. Default: the variables' links if there
    are any; else estimated from errors, or none from observations."""


class Interpolation(Settings):
    """How a gridded predictor reaches stations and cells."""

    interpolation: Literal["nearest", "linear"] = "linear"
    """In space. Time is always interpolated linearly."""
    transform: Literal["none", "boxcox", "ecdf"] = "none"
    """Applied after interpolation."""
    exponent: PositiveFloat = 4.0
    """Of the Box-Cox transform."""
