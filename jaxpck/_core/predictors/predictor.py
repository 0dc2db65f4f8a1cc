"""The base class of every fitted object: predictions, totals, summaries and cross-validation.

A *predictor* is the object that the user holds. Its *back end* is a `Method`, which does the
numerical work. A predictor checks the arguments of a call, and hands them to the back end as a
`Job`.
"""

import warnings
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._limits import require_allowed, require_timeless
from ..._wording import Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import (
    constant,
    is_concrete,
    is_eager,
    on_device,
    outer,
    to_device,
    to_host,
)
from ..basics.checks import as_level, as_positive, require_type, variable_index
from ..basics.messages import JaxpckWarning, rows_of
from ..basics.status import is_one_result, raise_on_failure, unless_failed
from ..calendars.clock import TimeLike, Times
from ..checks.folds import FOLDS, split
from ..checks.refit import Recipe, recipe_of, refits
from ..checks.scores import Scoring, scored
from ..covariates.encoding import CovariatesLike as CovariatesLike
from ..data.base import Data, sites_of, times_of
from ..data.counts import Counts, measured_variables
from ..families.family import CountFamily
from ..families.poisson import Poisson
from ..fitting.criterion import gaussian_likelihoods
from ..methods.kriging import Kriging, PointKriging
from ..methods.log_linear import LogLinear
from ..methods.method import Method
from ..model.lmc import LMC, estimation_of, is_anisotropic, is_calibrated
from ..model.support import OverBlocks
from ..rasters.raster import Raster
from ..results.estimates import Estimates, FitRecord
from ..results.export import Place
from ..results.prediction import (
    Prediction,
    RatePrediction,
    coming,
    placed,
)
from ..results.streaming import (
    TOLERANCE,
    Request,
)
from ..results.summary import Summary, coefficients_with_errors
from ..results.validation import (
    CrossValidation,
    Folds,
    Future,
    HeldOut,
    only_predicted,
    review_total,
)
from ..runtime.chunks import DEFAULT_MEMORY
from ..runtime.devices import on_cpu
from ..space.grid import TargetsLike
from ..space.zones import ZonesLike
from ..variography.defaults import Binning, default_variogram
from ..variography.variogram import Variogram
from .job import FittedParts, Job, warn_unreached
from .replaced import status_unless_replaced
from .stream import Stream

if TYPE_CHECKING:
    import pandas as pd


class Predictor(eqx.Module):
    """Base class of the fitted objects, with the methods that they all share.

    A subclass supplies the `data`, a `Status` code, the `Method` that does the numerical work, and
    the record of its fit.
    """

    if TYPE_CHECKING:  # a type checker would mistake abstract variables for the first fields

        @property
        def data(self) -> Data: ...

        @property
        def status(self) -> Array: ...

        @property
        def _method(self) -> Method: ...

        @property
        def _record(self) -> FitRecord | None: ...
    else:
        data: eqx.AbstractVar[Data]
        status: eqx.AbstractVar[Array]
        _method: eqx.AbstractVar[Method]
        _record: eqx.AbstractVar[FitRecord | None]

    _name: ClassVar[str]  # the method's key in the table of refused features, `_limits.REFUSED`

    def predict(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
    ) -> Prediction:
        """Predict one variable's risk at some targets, or its value for measurements.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            variable: the index or the name of the variable.
            variance: False returns the mean alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.

        Returns:
            A `Prediction` whose `mean` and `variance` have shape `(m,)`, or the shape of the grid.
            A risk is in cases per unit of exposure.
        """
        return job_for(self, targets, variable, variance, memory, tolerance=tolerance).predict()

    def predict_all(
        self,
        targets: TargetsLike,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
        **terms: Any,
    ) -> dict[str, Prediction]:
        """Predict every variable at the same targets.

        The results equal those of `predict`, one variable at a time. The variables of a model with
        a `rank` share nearly all the work, and those of a full model share its preparation.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            variance: False returns the means alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.
            **terms: any other keyword of this object's `predict`, such as `covariates`, `drift`,
                `block` or `time`.

        Returns:
            A dictionary from each variable's name to its `Prediction`.
        """
        job = job_for(self, targets, 0, variance, memory, tolerance=tolerance, **terms)
        request = job.request._replace(together=tuple(range(len(self.data.names))))
        return dict(zip(self.data.names, job._replace(request=request).predict_each(), strict=True))

    def stream(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
    ) -> Stream:
        """Predict one variable a part at a time, so that memory does not grow with the targets.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            variable: the index or the name of the variable.
            variance: False returns the mean alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.

        Returns:
            A generator of `(rows, prediction)` in order, where `rows` is the slice of the points,
            or of the grid's rows, that the `Prediction` is for.
        """
        return job_for(self, targets, variable, variance, memory, tolerance=tolerance).stream()

    def total(
        self,
        targets: TargetsLike,
        weights: ArrayLike | Raster,
        zones: "ZonesLike | None" = None,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        **terms: Any,
    ) -> Prediction:
        """Predict the sum of weight times risk over the targets, such as expected cases, by zone.

        The variance of a sum includes the covariances between the targets' errors. It is exact for
        a few thousand targets, and from one system of all the values for a projected grid too.
        Otherwise large zones are sampled, and the standard deviation is good to a few percent.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
                After a fit with a `support` they may be a `Support` too.
            weights: one number, or one for each target: its population, effort or area, in the
                units of the exposure. Or a `Raster` of people, if the targets are its `grid` or a
                part of that. Where the targets are a `Support`, an area's weight is spread over its
                people.
            zones: None for one sum over all the targets. Or a label for each target, missing where
                it is in no zone, for a sum for each label in sorted order. Or GeoPandas polygons,
                for a sum for each. A cell or a polygon that a border cuts counts by the share of
                its area, and a point on a common border is split.
            variable: the index or the name of the variable.
            variance: False returns the sums without their variances.
            memory: bytes of working arrays on each device; it sets the chunk size.
            **terms: any other keyword of this object's `predict`, such as `covariates`, `drift` or
                `time`.

        Returns:
            A `Prediction` with a value for each zone, and with the `weight` that was summed in
            each. A warning names any zone that lost weight to a mask or a missing covariate.

        Examples:
            >>> side = np.where(coords[:, 0] < 10, "west", "east")
            >>> expected = fitted.total(coords, population, zones=side, variable="rare")
            >>> expected.mean.shape  # the expected cases in the east, and in the west
            (2,)
        """
        require_allowed(self._name, "totals")
        targets, weights, cut, terms = self._summed(targets, weights, zones, terms)
        found = job_for(self, targets, variable, variance, memory, **terms).total(weights, cut)
        is_mapped = hasattr(zones, "representative_point")
        return placed(found, Place(zones, self.data.crs)) if is_mapped else found

    def count_interval(
        self,
        prediction: Prediction,
        exposure: ArrayLike,
        variable: int | str = 0,
        level: float = 0.95,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give prediction intervals for new counts, adding the family's noise to the risk's error.

        The bounds belong to the interval, so it holds at least `level`. They are whole numbers,
        except for the Tweedie family.

        Args:
            prediction: this object's prediction of that `variable`, with its variance.
            exposure: the exposure of the new counts: one number, or one for each target.
            variable: the index or the name of the variable, which must not be a measurement.
            level: the probability that an interval is to hold, with equal tails.

        Returns:
            The lower and the upper bounds, as NumPy arrays of the prediction's shape.
        """
        require_type("the data", self.data, Counts, "Counts")
        require_type("prediction", prediction, Prediction, "the result of predict")
        index, tail = variable_index(variable, self.data.names), float(1 - as_level(level)) / 2
        if measured_variables(self.data)[index]:
            raise ValueError(f"{self.data.names[index]!r} is a measurement: use its own interval")
        family, shape = self._family(index), prediction.mean.shape
        counts = coming(prediction, exposure, family.cdf)
        lower, upper = (counts.quantile(x, family.whole).reshape(shape) for x in (tail, 1 - tail))
        return lower, upper

    @property
    def estimates(self) -> Estimates:
        """The coefficients, their standard errors, and how the fit went, as arrays.

        Unlike `summary()` and the warnings, these are available under `jit`, `vmap` and `grad`, and
        for the batch of fits that `vmap` returns.
        """
        require_allowed(self._name, "a summary")
        if np.ndim(self.status):
            return jax.vmap(lambda member: member.estimates)(self)
        status, zero = status_of(self), constant(np.int32(0))  # type: ignore[arg-type]
        likelihood, steps, flags, _ = self._record or FitRecord(None, zero, zero)
        likelihood = on_device(np.nan) if likelihood is None else likelihood
        numbers = *coefficients_with_errors(self._method.overall_means()), likelihood
        return Estimates(*(unless_failed(status, x) for x in numbers), steps, flags)  # type: ignore[call-arg]

    def summary(self) -> "pd.DataFrame":
        """Tabulate the estimated coefficients, scales, sills and correlations.

        Returns:
            A pandas data frame with the columns variable, term, estimate, standard_error, and the
            lower and upper bound of a 95% interval. The last three are NaN for what was given, or
            was fitted without calibration. With covariates and a link, the columns ratio,
            ratio_lower and ratio_upper give each slope as a rate ratio, or for the binomial family
            as an odds ratio. If the fit has a likelihood, the frame's `attrs` hold the
            "log_likelihood" at the estimates, and the "aic" at the likelihood's own maximum, which
            takes a further search.
        """
        require_allowed(self._name, "a summary")
        if not is_one_result(self, self.status):
            raise ValueError("summary is of one fit, outside jit and vmap: use estimates there")
        status_of(self)
        return _summary(self).to_frame(self._greatest_log_likelihood)

    def correlations(self) -> "pd.DataFrame":
        """Tabulate the model's correlations between the variables, over all its structures.

        These are the correlations of the risks at one place, free of the counts' noise and of any
        covariates' effects; for `jaxpck.lognormal`, of the log-risks. `summary()` has their
        intervals, and `jaxpck.plot.correlations` draws them.

        Returns:
            A `(p, p)` pandas data frame, labelled by the variables' names.
        """
        import pandas as pd

        require_allowed(self._name, "a summary")
        if not is_one_result(self, self.status):
            raise ValueError("correlations are of one fit, outside jit and vmap: use model.sills")
        status_of(self)
        model, names = model_of(self), list(self.data.names)
        assert model is not None
        total = np.asarray(model.sills).astype(float).sum(axis=0)
        with np.errstate(invalid="ignore"):  # a variable with no variance has no correlation
            return pd.DataFrame(
                (total / np.sqrt(outer(total.diagonal()))).clip(-1, 1), names, names
            )

    def cross_validate(
        self,
        variable: int | str = 0,
        folds: ArrayLike | None = None,
        *,
        seed: int = 0,
        hold_out: str | None = None,
        blocks: bool = False,
        refit: bool = False,
    ) -> CrossValidation:
        """Predict each observation of one variable from the rest, and score the predictions.

        The other variables stay in place, at the held-out site too. Rows at one place are held out
        together. Without `refit` the model, any trend and the overall rates that set the noise are
        not estimated again, except that a forecast takes its trend and its rates from earlier
        times.

        Args:
            variable: the index or the name of the variable to hold out.
            folds: None to leave one out at a time, a number of random folds, or `(n,)` fold labels,
                one for each row of the data.
            seed: the seed of random folds, and of the random part of the residuals `pit`.
            hold_out: for data with times, "places" holds out all of a place's times together.
                "future" predicts each of the last times from all the variables' earlier values: the
                last fifth of the times, or as many as `folds` says.
            blocks: make each fold a compact region, to see how the map does far from the data.
                There are then five folds by default.
            refit: fit the model again without each fold, so that nothing has seen the held-out
                values. There are then five folds by default. It does not run under `jit`.

        Returns:
            A `CrossValidation`, with the held-out mean, variance and residual of each of the
            variable's observed rows, and their `scores`.

        Examples:
            >>> checked = fitted.cross_validate("rare", folds=5)
            >>> checked.mean.shape
            (60,)
            >>> sorted(checked.scores)
            ['bias', 'coverage', 'crps', 'deviance', 'log_score', 'msse', 'rmse']
        """
        status = status_of(self)
        index = variable_index(variable, self.data.names)
        recipe = recipe_of(self) if refit else None
        if refit and not is_eager(self):
            raise ValueError(Message("`refit=True` does not run under jit, vmap or grad"))
        folds = FOLDS if folds is None and refit and hold_out != "future" else folds
        labels = split(folds, sites_of(self.data), index, seed, hold_out, blocks)
        self._method.check_folds(index, labels)
        predict = self._forecasts if isinstance(labels, Future) else self._method.hold_out
        held, scoring = predict(index, labels), scoring_of(self, index, seed)
        if recipe:
            held, scoring = self._refitted(recipe, index, labels, held, scoring)
        result = scored(self.data, index, held, status, scoring)
        raise_on_failure(result.status)
        if is_concrete(result):
            if isinstance(labels, Future):
                result = only_predicted(result, sites_of(self.data), labels)
            warn_unreached(int(np.isnan(result.mean).sum() - np.isnan(result.observed).sum()))
            fitted = (model := model_of(self)) and (model.logarithmic or is_calibrated(model))
            # The errors within a block are correlated, so their sum says little about the family.
            if fitted and not blocks and not measured_variables(self.data)[index]:
                review_total(result, self.data, index, self._family(index).name)  # type: ignore[arg-type]
            rows = np.asarray(result.rows)
            placed(
                result, Place(self.data.coords[rows], self.data.crs, name=self.data.names[index])
            )
        return result

    def variogram(
        self, bins: int = 15, max_distance: float | None = None, *, anisotropic: bool | None = None
    ) -> Variogram:
        """Estimate the empirical variogram of what the model describes, to draw beside the model.

        That is the risk, the risk over its trend, or the log-risk, according to the method.

        Args:
            bins: the number of distance bins.
            max_distance: the end of the bins, which are then equally wide. By default they end at a
                third of the diagonal of the sites' bounding box.
            anisotropic: whether to estimate it in four directions; by default, if the model is
                anisotropic.

        Returns:
            A `Variogram` with every direct and cross variogram.
        """
        if anisotropic is None:
            anisotropic = (model := model_of(self)) is not None and is_anisotropic(model)
        return self._variogram(Binning(bins, max_distance, anisotropic))

    def _summed(self, *given: Any) -> tuple[Any, ...]:
        """Restate `total`'s targets, weights, zones and terms for points, where they are areas."""
        return given

    def _variogram(self, binning: Binning) -> Variogram:
        """The empirical variogram of the quantity that this method's model describes."""
        return default_variogram(self.data, binning)

    def _log_likelihoods(self) -> tuple[Array, Array] | None:
        """The log-likelihood at the model and at its maximum; None if the data have none."""
        model, kriging = model_of(self), self._method.kriging
        assert model is not None and kriging is not None
        return gaussian_likelihoods(model, self.data, kriging.problem.means, kriging.nodes)

    def _greatest_log_likelihood(self) -> float:
        """The maximum of the log-likelihood that the fit recorded, for the AIC.

        A stored model may be used with other data than its own, which cannot give that maximum. The
        recorded value is then returned.
        """
        recorded = float(estimation_of(self.model).log_likelihood)  # type: ignore[attr-defined,arg-type]
        if (found := self._log_likelihoods()) is None or not abs(float(found[0]) - recorded) < 0.5:
            return recorded
        return float(np.nan_to_num(np.asarray(found[1]), nan=recorded))

    def _family(self, variable: int) -> CountFamily:
        """The distribution of a variable's counts, given their risk."""
        return Poisson()

    def _refitted(
        self, recipe: Recipe, variable: int, folds: Folds, held: HeldOut, scoring: Scoring
    ) -> tuple[HeldOut, Scoring]:
        """Replace each fold's `held` predictions and family by those of the fit without it."""
        kriging, total = self._method.kriging, to_host((held, scoring.family))
        same_shapes = isinstance(kriging, PointKriging) and kriging.neighbors is None
        covariates, unpredicted = recipe.arguments.get("covariates"), np.isnan(total[0].mean)
        for rows, fitted in refits(recipe, self.data, variable, folds, same_shapes):
            own = self._held_out_by(fitted, variable, covariates, held), fitted._family(variable)
            total = jax.tree.map(partial(np.where, rows & ~unpredicted), to_host(own), total)
        held, family = to_device(total)
        return held._replace(status=constant(np.max(total[0].status))), scoring._replace(
            family=family
        )

    def _held_out_by(
        self, other: "Predictor", variable: int, covariates: CovariatesLike | None, held: HeldOut
    ) -> HeldOut:
        """Return `held` with the means and variances that an `other` fit gives at those rows."""
        found = other._at_own_rows(variable, covariates)
        rows = np.asarray(sites_of(self.data).seen[variable])
        mean, variance = (np.asarray(x)[rows] for x in (found.mean, found.variance))
        return held._replace(mean=mean, variance=variance, status=found.status)

    def _at_own_rows(self, variable: int, covariates: CovariatesLike | None) -> Prediction:
        """Predict a variable at every row of the data, with the `covariates` of the fit."""
        terms = {"covariates": covariates, "time": self.data.time}
        with warnings.catch_warnings():
            # Any warning would be mostly about rows that the caller does not use.
            warnings.simplefilter("ignore", JaxpckWarning)
            return job_for(self, own_targets(self), variable, **terms).predict()

    def _forecasts(self, variable: int, future: Any) -> HeldOut:
        """Forecast each of a variable's rows from the times before its origin."""
        return self._method.hold_out(variable, future)

    def _result(self, variable: int) -> type[Prediction]:
        """The class of a variable's predictions, which sets the distribution of their intervals.

        Bounds of rates stop at 0, unless the model is not calibrated: it then keeps the plain
        normal bounds of kriging.
        """
        given = (model := model_of(self)) and not is_calibrated(model)
        return Prediction if given or not isinstance(self.data, Counts) else RatePrediction


def status_of(predictor: Predictor) -> Array:
    """A fitted object's status, once its model is seen not to have been replaced.

    A failure is raised if the status is concrete.
    """
    raise_on_failure(predictor.status)
    if (model := model_of(predictor)) is None or (kriging := predictor._method.kriging) is None:
        return predictor.status
    return status_unless_replaced(predictor.status, model, kriging.problem)


def scoring_of(predictor: Predictor, variable: int, seed: int) -> Scoring:
    """The `Scoring` that turns a fitted object's predictions of a variable into distributions."""
    return Scoring(predictor._family(variable), predictor._result(variable), seed)


def _summary(predictor: Any) -> Summary:
    method = predictor._method
    known = isinstance(method, Kriging) and not method.problem.ordinary
    has_link = isinstance(method, LogLinear) or getattr(predictor, "trend", None) is not None
    return Summary.of(predictor.model, method.means(), predictor.data.names, known, has_link)


def estimates_text(predictor: Any) -> str:
    """The summary table that ends a printout; empty unless a likelihood was maximised."""
    found = estimation_of(predictor.model)
    if (found.errors is None and found.log_likelihood is None) or not is_concrete(predictor):
        return ""
    if np.ndim(predictor.status) or predictor.status:
        return ""
    choices = predictor._record and predictor._record.choices
    return f"\n{choices}\n{_summary(predictor)}" if choices else f"\n{_summary(predictor)}"


def method_of(predictor: Predictor) -> Method:
    """A fitted object's prediction back end."""
    return predictor._method


def model_of(predictor: Predictor) -> LMC | None:
    """A fitted object's model. The kernel predictor has none."""
    return getattr(predictor, "model", None)


def own_targets(predictor: Predictor) -> TargetsLike:
    """The points or the areas that a fitted object's rows stand for."""
    own = predictor._method.own_targets()
    return predictor.data.coords if own is None else own


def own_place(predictor: Predictor) -> Place:
    """A fitted object's own rows, as the `Place` that a result at them remembers."""
    data, targets = predictor.data, own_targets(predictor)
    frame = sites_of(data).frame
    shown = predictor._method.targets(targets).shown(targets)
    return Place(shown, data.crs, frame, times_of(data) if frame.clock else None)


def name_of(predictor: Predictor) -> str:
    """The key of a fitted object's method in the table of refused features."""
    return predictor._name


def job_for(
    predictor: Predictor,
    targets: TargetsLike,
    variable: int | str = 0,
    variance: bool = True,
    memory: float = DEFAULT_MEMORY,
    block: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    time: "TimeLike | None" = None,
    **terms: Any,
) -> Job:
    """Check the arguments of `predict`, and return the `Job` that they ask for.

    Args:
        **terms: `drift` or `covariates` at the targets.
    """
    status, method, data = status_of(predictor), predictor._method, predictor.data
    keyword, design = method.terms
    with rows_of("targets"):
        where = method.targets(targets).at(time, lambda: data.time if is_concrete(data) else None)
    where = where.with_columns(keyword, design, terms.pop(keyword, None))
    for stray, value in terms.items():
        if stray not in ("drift", "covariates"):
            raise TypeError(f"unexpected keyword argument {stray!r}")
        where.with_columns(stray, None, value)
    if block is not None:
        require_timeless("block means", where.frame.clock)
        require_allowed(predictor._name, "block means")
        require_allowed(predictor._name, "block means with covariates", design is not None)
        method = method.over(OverBlocks.of(block, method.sites.frame))
    index, budget = variable_index(variable, data.names), float(as_positive("memory", memory))
    eager = is_eager(predictor, method, where.source, where.terms, where.time)
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise ValueError(f"tolerance must be a plain number from 0 to below 1, got {tolerance!r}")
    budget /= 1 if eager or on_cpu() else 2  # a gradient, if one is taken, holds twice as much
    request = Request(where, index, bool(variance), budget, eager, float(tolerance))
    frame = method.sites.frame
    times = Times(where.time, frame.clock) if frame.clock else None
    place = Place(where.shown(targets), data.crs, frame, times, data.names[index])
    fitted = FittedParts(
        predictor._name, data, model_of(predictor), predictor.status, predictor._result
    )
    return Job(fitted, method, request, place, status)
