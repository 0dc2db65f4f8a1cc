"""The flags that choose the method and its model."""

from ..._io.formats import FAMILY_NAMES
from .common import FILE, Group, Parser
from .values import period, positive, rank

BINS = 15
_FAMILY_AND_METHOD = """\
For counts we recommend --method lognormal. Without --method, a saved model
keeps its own method, and otherwise the method is:
  - lognormal, for censored counts and for counts that share factors (--rank R,
    or by default more than six counts);
  - lognormal, for a --family other than poisson. With covariates, however,
    negative_binomial only names the regression that gives the first slopes of
    the linear method's trend;
  - poisson, in every other case.
"""


def add_fit(parser: Parser) -> None:
    """Add the flags of `jaxpck fit`, which estimates a covariance model."""
    _add_method(parser, ["poisson", "lognormal"])
    _add_covariance(parser)
    _add_bins(parser)


def add_prediction_method(parser: Parser) -> None:
    """Add the flags of the commands that predict, which also take a stored model or a kernel."""
    add = _add_method(parser, ["poisson", "lognormal", "kernel"]).add_argument
    add(
        "--neighbors",
        type=int,
        metavar="K",
        help="use only the K nearest sites of each count, as gstat does. By default all the data "
        "take part, except that beyond 5,000 counts areas take 16 neighbours, and data with --time "
        "take 48 if their places seldom recur. With --method kernel, the window holds K sites",
    )
    add(
        "--bandwidth",
        type=positive,
        metavar="D",
        help="the radius of the window of --method kernel; by default cross-validated",
    )
    _add_covariance(parser).add_argument("--model", help="a model saved by jaxpck fit", **FILE)
    _add_bins(parser)


def add_variogram(parser: Parser) -> None:
    """Add the flags of `jaxpck variogram`, which takes any trend out of the counts first."""
    _add_family(
        _add_bins(parser),
        "with covariates, the regression of the trend: poisson or negative_binomial, the default",
    )


def _add_bins(parser: Parser) -> Group:
    group = parser.add_argument_group("variogram")
    add = group.add_argument
    add("--anisotropic", action="store_true", help="let the range depend on the direction")
    add("--bins", type=int, default=BINS, metavar="N", help=f"the number of bins; default: {BINS}")
    add(
        "--max-distance",
        type=positive,
        metavar="D",
        help="the end of the last bin; default: a third of the sites' diagonal",
    )
    return group


def add_sampling(parser: Parser) -> None:
    """Add the adjacency graph, the models and the sampler of `jaxpck bayes`."""
    group = parser.add_argument_group("neighbours", "By default they are the polygons that meet.")
    either = group.add_mutually_exclusive_group().add_argument
    either("--edges", help="pairs of neighbours, as two columns of --key values", **FILE)
    either("--neighbors", type=int, metavar="K", help="the K nearest areas")
    add = parser.add_argument_group("sampling").add_argument
    add(
        "--models",
        nargs="+",
        default=["4"],
        metavar="MODEL",
        help="numbers from 1 to 8, names, or all; several are compared; default: 4, or for one "
        "disease bym2",
    )
    for flag, default in {"--chains": 4, "--warmup": 1000, "--draws": 2000, "--seed": 0}.items():
        add(flag, type=int, default=default, metavar="N", help=f"default: {default}")
    add("--target-accept", type=positive, default=0.9, metavar="P", help="default: 0.9")


def _add_method(parser: Parser, methods: list[str]) -> Group:
    group = parser.add_argument_group("method and family", _FAMILY_AND_METHOD)
    group.add_argument(
        "--method",
        choices=methods,
        help="poisson is linear cokriging of the rates, and lognormal is cokriging of the "
        "log-risk, which is always positive"
        + "; kernel is a weighted mean"
        * ("kernel" in methods),
    )
    _add_family(
        group,
        f"the distribution of a count given its risk, from {', '.join(FAMILY_NAMES)}: one for all "
        "the counts, or one for each; default: poisson, or negative_binomial for the linear "
        "method's trend. Without covariates, the linear method takes no family",
    )
    return group


def _add_family(group: Group, meaning: str) -> None:
    choices = list(FAMILY_NAMES)
    group.add_argument("--family", nargs="+", choices=choices, metavar="NAME", help=meaning)


def _add_covariance(parser: Parser) -> Group:
    """Add the model's flags. Returns the exclusive group of the ways to give its structures."""
    group = parser.add_argument_group("covariance model")
    group.add_argument(
        "--rank",
        type=rank,
        metavar="R",
        help="the number of spatial factors that many variables share, or 'full' for a full "
        "model; by default it is chosen from the data if there are more than six variables",
    )
    group.add_argument(
        "--season",
        type=period,
        metavar="PERIOD",
        help="with --time, add a seasonal effect with this period, such as 1y, 52w, 12m or 7d. A "
        "bare number is in the unit of the times, which for dates and weeks is days",
    )
    group.add_argument(
        "--no-calibrate",
        action="store_true",
        help="fit by least squares or plain likelihood, and take the model as known",
    )
    group.add_argument(
        "--likelihood",
        choices=["gaussian", "pairwise"],
        help="fit the linear method's trend and model together, by this pseudo-likelihood",
    )
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--structures",
        nargs="+",
        metavar="NAME",
        help="the correlation functions, from nugget, exponential, spherical, gaussian, matern:NU "
        "and powered_exponential:POWER; default: nugget exponential, or with --support "
        "exponential. With --time they are products for space and time, such as "
        "exponential/constant, constant/matern:1.5 or constant/seasonal:1y",
    )
    return source
