"""The interface of a prediction back end: kriging, with or without a link, or the kernel."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx

from ..basics.aliases import Numbers, PyTree
from ..covariates.design import Design
from ..data.sites import Sites
from ..model.support import OverBlocks
from ..results.streaming import Engine, Evaluated, Request
from ..results.summary import Means
from ..results.targets import Targets
from ..results.validation import Folds, HeldOut
from ..space.grid import TargetsLike

if TYPE_CHECKING:
    from .kriging import Kriging


class Method(eqx.Module):
    """Interface of a prediction back end, which supplies an `Engine` and held-out predictions.

    An engine is a function from points to their predictions. `Predictor` does the rest.
    """

    if TYPE_CHECKING:  # a checker would take abstract variables for the first fields

        @property
        def sites(self) -> Sites: ...
    else:
        sites: eqx.AbstractVar[Sites]

    @abc.abstractmethod
    def engine(self, request: Request) -> Engine:
        """Build the engine for a request of one variable, at one target or more."""

    def joint_engine(self, request: Request) -> Engine:
        """Build one engine for the variables of `request.together`, with a last axis for them."""
        alone = (request._replace(variable=a, together=()) for a in request.together)
        return Engine.side_by_side([self.engine(x) for x in alone])

    @abc.abstractmethod
    def hold_out(self, variable: int, folds: Folds) -> HeldOut:
        """Predict each of a variable's rows from those outside the fold of its place."""

    def check_folds(self, variable: int, folds: Folds) -> None:
        """Refuse folds whose rows this method cannot predict from the others."""

    @abc.abstractmethod
    def identity(self) -> PyTree:
        """The settings that a map depends on besides data and model, for processes to compare."""

    @property
    def terms(self) -> tuple[str, Design | None]:
        """The keyword by which a user gives the mean's terms at the targets, and their design."""
        return "drift", self.sites.design

    def targets(self, targets: TargetsLike) -> Targets:
        """Check the targets that a user gave, and put them in the frame of the data."""
        return Targets.of(targets, self.sites.frame)

    def over(self, support: OverBlocks) -> "Method":
        """The method for targets that are means over blocks, if the table of limits allows them."""
        raise NotImplementedError

    def planned_noise(
        self, points: Numbers, exposure: Numbers, field: Evaluated, variable: int
    ) -> tuple[Numbers, Numbers]:
        """The noise variances and the weights that values at planned sites would have.

        Args:
            points: `(m, d)` centred points of the planned sites.
            exposure: the exposure that is planned at each.
            field: the present prediction of the kriged field there.
        """
        raise NotImplementedError

    def with_field(self, field: "Kriging") -> "Method":
        """The method with its kriging replaced by `field`, which also has the planned sites."""
        return field

    def own_targets(self) -> TargetsLike | None:
        """The areas that the data's rows stand for, or None if they are points."""
        return None

    def means(self) -> Means | None:
        """The estimated coefficients of the means, or None if the targets share none."""
        return None

    def overall_means(self) -> Means:
        """The coefficients of the means over the whole region, whether known or estimated."""
        raise NotImplementedError

    @property
    def kriging(self) -> "Kriging | None":
        """The kriging that does this method's work, if it has a covariance model."""
        return None
