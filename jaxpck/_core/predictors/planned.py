"""Survey design: a predictor as if more sites were observed.

A planned site joins the kriging system as a value with the noise that its exposure gives. That
value is the present prediction there, so it leaves the kriged mean as it is.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..._limits import require_allowed
from ..._wording import Message
from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import (
    as_numbers,
    epsilon,
    float_dtype,
    is_concrete,
    namespace,
    numpy_for,
    on_host_if_concrete,
    outer,
)
from ..basics.status import first_status, raise_on_failure
from ..data.base import Data, WorkingData, row_table_of
from ..data.observations import Observations
from ..data.sites import Sites
from ..families.family import CountFamily
from ..methods.kriging import PointKriging
from ..methods.method import Method
from ..model.lmc import LMC
from ..results.estimates import Estimates, FitRecord
from ..results.prediction import Prediction
from ..results.validation import CrossValidation
from ..runtime.programs import light
from ..space.crs import reproject
from ..space.grid import Grid, TargetsLike
from ..systems.standardised import Standardised
from ..variography.variogram import Variogram
from .choice import krige
from .predictor import Predictor, job_for, model_of
from .stream import Stream

if TYPE_CHECKING:
    import pandas as pd


class Plannable(Predictor):
    """A `Predictor` that takes planned sites, unless `_limits.py` refuses them for its method."""

    def with_planned(
        self, coords: ArrayLike, exposure: ArrayLike, variable: int | str = 0, **terms: Any
    ) -> "Predictor":
        """Return the predictor as if one variable were also observed at some planned sites.

        The variances of the result are differentiable in `coords` and `exposure`, so an optimiser
        can design a survey. The model is held as it is, and no count is made up.

        Args:
            coords: `(m, d)` coordinates of the planned sites.
            exposure: the planned exposure: one number, or one for each site; 0 leaves a site out.
                For measurements it is the number that are averaged there, each with the data's
                usual error.
            variable: the index or the name of the variable that is to be observed.
            **terms: `covariates`, `drift` or `time` at the planned sites, in the form that
                `predict` takes.

        Returns:
            A predictor with this one's `data` and predicted means, and with the variances that the
            new counts are expected to leave.

        Examples:
            >>> site = np.array([[10.0, 10.0]])
            >>> planned = fitted.with_planned(site, exposure=5000, variable="rare")
            >>> before, after = (x.predict(site, "rare").variance[0] for x in (fitted, planned))
            >>> bool(after < before)
            True
        """
        require_allowed(self._name, "planned sites")
        for stray in terms.keys() - {"covariates", "drift", "time"}:
            raise TypeError(f"unexpected keyword argument {stray!r}")
        if isinstance(coords, Grid):
            raise TypeError("planned sites are (m, d) coordinates: for a Grid, give its coords")
        job, model = job_for(self, coords, variable, **terms), model_of(self)
        field, targets, index = job.method.kriging, job.request.targets, job.request.variable
        assert model is not None and isinstance(field, PointKriging)
        if field.problem.revision is not None:
            said = "with `time=`, planned sites need `neighbors=None` or Nearest(k, far=True)"
            raise ValueError(Message(said))
        points = targets.points(slice(None))[0]
        kriged = points[:, : field.sites.points.shape[1]] if field.sites.design is None else points
        exposure = _as_exposure(exposure, targets.size, self.data, index)
        now = field.at_points(kriged, index, job.request.eager)
        noise, weight = job.method.planned_noise(points, exposure, now, index)
        degrees = field.sites.degrees and reproject(targets.source, targets.crs, self.data.crs)
        sites = field.sites.extended(kriged, degrees, index)
        cells = now.mean, now.variance, noise, weight
        table = _with_values(field.problem, sites, cells, index)
        data = WorkingData(sites, self.data.names, table)
        planned = krige(model, data, field.neighbors, field.problem.means)
        raise_on_failure(status := first_status(job.status, planned.status))
        return Planned(self, status, job.method.with_field(planned))


def _as_exposure(value: ArrayLike, count: int, data: Data, variable: int) -> Numbers:
    """Check the planned exposures, and return them as `(count,)`.

    A negligible amount is added, so that an exposure of 0 has a finite noise and a derivative.
    """
    exposure = as_numbers("exposure", value)
    if not count or exposure.shape not in ((), (count,)):
        said = f"exposure must be one number, or one for each of the {count} planned sites"
        raise ValueError(f"{said}, got shape {exposure.shape}" if count else "no site is planned")
    if is_concrete(exposure) and not (np.isfinite(exposure) & (exposure >= 0)).all():
        raise ValueError(f"exposure must be finite and not negative, got {value!r}")
    least = on_host_if_concrete(_least_exposure(data))[variable]
    xp = numpy_for(exposure, least)
    return xp.where(exposure >= 0, exposure + least + np.zeros(count), np.nan).astype(float_dtype())


@light()
def _least_exposure(data: Data) -> Array:
    """A negligible exposure for each variable: its largest one times the machine epsilon."""
    weight = row_table_of(data).weight
    return epsilon(weight) * weight.max(axis=0)


@light("variable")
def _with_values(
    problem: Standardised, sites: Sites, cells: tuple[Numbers, ...], variable: int
) -> Observations:
    """A kriging problem's observations in the user's units, with a row for each planned site.

    Args:
        sites: the observed sites, followed by the planned ones.
        cells: the field's mean and variance at the planned sites, and the noise variance and the
            weight of the planned values.
    """
    (mean, variance, noise, weight), table = cells, problem.table
    xp, own = namespace(table.values), np.arange(len(problem.spread)) == variable
    usable = xp.isfinite(mean + variance + noise + weight)
    mean = mean + problem.lowering[variable] * variance
    mean, noise, weight = (xp.where(usable, x, 1)[:, None] * own for x in (mean, noise, weight))
    values = (problem.centre + problem.spread * table.values) * table.observed
    return replace(
        table,
        points=sites.points,
        values=xp.concatenate([values, mean]),
        noise=xp.concatenate([table.noise * outer(problem.spread), noise[:, None] * outer(own)]),
        weight=xp.concatenate([table.weight, weight]),
        rows=sites.rows,
        valid=table.valid & usable.all(),
    )


class Planned(Plannable):
    """A predictor with planned sites. Make one with `with_planned`.

    Maps, totals and draws allow for the planned sites. Everything else comes from `fitted`.

    Attributes:
        fitted: the predictor to which the sites were added.
        status: a `Status` code.
    """

    fitted: Predictor
    status: Array
    _method: Method

    @property
    def data(self) -> Data:
        """The data that have been observed."""
        return self.fitted.data

    @property
    def model(self) -> LMC | None:
        """The fitted predictor's model."""
        return model_of(self.fitted)

    def predict(
        self, targets: TargetsLike, variable: int | str = 0, variance: bool = True, **options: Any
    ) -> Prediction:
        """Predict one variable, with the arguments of the fitted predictor's `predict`."""
        return job_for(self, targets, variable, variance, **options).predict()

    def stream(
        self, targets: TargetsLike, variable: int | str = 0, variance: bool = True, **options: Any
    ) -> Stream:
        """Predict a part at a time, with the arguments of the fitted predictor's `stream`."""
        return job_for(self, targets, variable, variance, **options).stream()

    @property
    def estimates(self) -> Estimates:
        """The estimates of the fit, which the planned sites do not change."""
        return self.fitted.estimates

    def summary(self) -> "pd.DataFrame":
        """The summary of the fit, which the planned sites do not change."""
        return self.fitted.summary()

    def variogram(self, *args: Any, **options: Any) -> Variogram:
        """The variogram of the observed data."""
        return self.fitted.variogram(*args, **options)

    def cross_validate(self, *args: Any, **options: Any) -> CrossValidation:
        """Raise a `ValueError`, since planned sites have no counts to predict."""
        raise ValueError("planned sites have no counts: cross-validate before with_planned")

    @property
    def _name(self) -> str:  # type: ignore[override]
        return self.fitted._name

    @property
    def _record(self) -> FitRecord | None:
        return self.fitted._record

    def _family(self, variable: int) -> CountFamily:
        return self.fitted._family(variable)

    def _result(self, variable: int) -> type[Prediction]:
        return self.fitted._result(variable)

    def __repr__(self) -> str:
        count = self._method.sites.points.shape[-2] - self.fitted._method.sites.points.shape[-2]
        return f"With {count} planned site{'s' * (count != 1)}: {self.fitted!r}"
