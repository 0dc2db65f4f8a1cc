"""The features that each method takes. Every refused combination is refused from here."""

from ._wording import Either, Message

METHODS = ("poisson", "trend", "lognormal", "kernel", "areal", "bayes")
_NO_COVARIANCE = "it has no covariance model"
_ON_A_GRAPH = "it knows the areas only by their neighbours"
_AT_THE_CENTRE = "a log-linear trend is known only at the centre of a block"
_USE_COVARIATES = "give the drift's columns as covariates"
_IN_LOGNORMAL = "the lognormal method has them"
_OWN_TRENDS = Message("{}", Either("choose one of its own trends", "it has trends of its own"))
_AS_SUPPORT = Message(
    "{}", Either("predict for a Support of those blocks", "give the blocks as polygons to --at")
)
_SUM_CELLS = Message("sum finer cells with {}", Either("total", "--zones"))

# For each feature, the methods that refuse it and why. The manual's table is tested against it.
REFUSED: dict[str, dict[str, str]] = {
    "measurements": dict.fromkeys(("trend", "lognormal", "bayes"), "it is a model of counts"),
    "joint counts": {"bayes": "its two counts are independent given the risks"},
    "covariates": {"kernel": _OWN_TRENDS},
    "a drift": {
        "trend": _USE_COVARIATES,
        "lognormal": _USE_COVARIATES,
        "kernel": _OWN_TRENDS,
        "bayes": _USE_COVARIATES,
    },
    "other families": dict.fromkeys(
        ("poisson", "trend", "kernel", "areal", "bayes"), _IN_LOGNORMAL
    ),
    "time": {
        "kernel": _NO_COVARIANCE,
        "areal": "take each area as a point",
        "bayes": "its effects are of one time",
    },
    "anisotropy": {"kernel": _NO_COVARIANCE, "bayes": _ON_A_GRAPH},
    "block means": {
        "trend": _AT_THE_CENTRE,
        "kernel": _NO_COVARIANCE,
        "areal": _AS_SUPPORT,
        "bayes": _ON_A_GRAPH,
    },
    "block means with covariates": {
        "trend": _AT_THE_CENTRE,
        "lognormal": _AT_THE_CENTRE,
        "kernel": _NO_COVARIANCE,
        "areal": _AS_SUPPORT,
        "bayes": _ON_A_GRAPH,
    },
    "a support": {
        "kernel": _NO_COVARIANCE,
        "bayes": _ON_A_GRAPH,
    },
    "distant sites as group means": {
        "kernel": _NO_COVARIANCE,
        "areal": "a group stands for points, and not for areas",
        "bayes": _ON_A_GRAPH,
    },
    "shared factors": {
        "trend": _IN_LOGNORMAL,
        "kernel": _NO_COVARIANCE,
        "areal": _IN_LOGNORMAL,
        "bayes": "it takes one disease or two",
    },
    "conditional simulation": {
        "kernel": _NO_COVARIANCE,
        "areal": "fields are drawn at points, not averaged over areas",
        "bayes": "its posterior draws serve",
    },
    "a summary": {"kernel": _NO_COVARIANCE},
    "totals": {"kernel": _NO_COVARIANCE, "bayes": "sum its posterior draws"},
    "planned sites": {
        "kernel": _NO_COVARIANCE,
        "areal": "a planned site is a point, and its counts are of areas",
        "bayes": _ON_A_GRAPH,
    },
    "the bootstrap": {
        "trend": "it would have to fit the trend again",
        "lognormal": "it refits variograms, not likelihoods",
        "kernel": _NO_COVARIANCE,
        "areal": "fields are drawn at points, not averaged over areas",
        "bayes": "its posterior draws serve",
    },
}


# Features of the lognormal method that only some families have, and why the others lack them.
ONLY_FOR_FAMILIES: dict[str, tuple[tuple[str, ...], str]] = {
    "joint counts": (("poisson",), "they are a Poisson count"),
    "a support": (("poisson",), "only Poisson counts add up"),
    "block means": (("poisson", "negative_binomial", "tweedie"), _SUM_CELLS),
    "censored counts": (
        ("poisson", "negative_binomial", "binomial"),
        "their bounds are those of a whole number",
    ),
}
TREND_FAMILIES = ("poisson", "negative_binomial")  # of the regression in a log-linear trend


# What data with times do not go with, in any method.
REFUSED_WITH_TIME = {
    "a support": "take each area as a point",
    "block means": _SUM_CELLS,
    "the bootstrap": "it simulates in space alone",
    "a pseudo-likelihood": "the default fit serves",
    "a fit to variograms": "jaxpck.fit maximises the likelihood",
}


def require_timeless(feature: str, timed: object) -> None:
    """Refuse a feature of `REFUSED_WITH_TIME` if the data have times, as `timed` says."""
    if timed:
        raise ValueError(
            Message("`time=` does not go with {}: {}", feature, REFUSED_WITH_TIME[feature])
        )


def require_filter(feature: str, possible: bool) -> None:
    """Refuse a feature that data with times have only where a Kalman filter is `possible`."""
    if not possible:
        said = (
            "with `time=`, {} needs times that many places share, and structures that in time are "
            "constant, exponential, seasonal, or Matern with nu 1.5 or 2.5. Otherwise use "
            "`neighbors=48`"
        )
        raise ValueError(Message(said, feature))


def require_family(family: str, feature: str, wanted: object = True) -> None:
    """Refuse a feature, if it is `wanted` and the family cannot have it."""
    allowed, reason = ONLY_FOR_FAMILIES[feature]
    if wanted and family not in allowed:
        raise ValueError(Message("the {} family does not go with {}: {}", family, feature, reason))


def require_allowed(method: str, feature: str, wanted: object = True) -> None:
    """Refuse a feature, if it is `wanted` and the method cannot have it."""
    if wanted and (reason := REFUSED[feature].get(method)):
        raise ValueError(Message("the {} method does not go with {}: {}", method, feature, reason))
