"""Pictures of results. Each function draws on the axes `ax`, or on new ones, and returns them.
`checks` fills a whole figure.

They need matplotlib, which the extra ``plot`` installs. Time is the data's own index, if it
had one of dates, durations or numbers.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from sqmc_xp import _arguments
from sqmc_xp.backends import Array, activated
from sqmc_xp.filtering.forecasting import Forecast
from sqmc_xp.filtering.predictions import Predictions
from sqmc_xp.filtering.results import Marginals, WeightedClouds, clouds_of, image_of
from sqmc_xp.inference.profiles import Profile
from sqmc_xp.observations.labels import Labels
from sqmc_xp.observations.reading import read_observations
from sqmc_xp.smoothing.paths import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["checks", "ess", "forecast", "gain", "paths", "profile", "states"]

_LEVELS = (0.5, 0.9)
_MOST_LAGS = 30
_BAND: dict[str, Any] = {"color": "0.85", "linewidth": 0}
_NAMED_BY_USER = "sqmc_xp"
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def states(
    result: Marginals,
    component: int | str | Callable[[Array], Array] = 0,
    *,
    levels: Any = _LEVELS,
    truth: Any = None,
    data: Any = None,
    label: str = "mean",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean of one component, with central credible bands.

    Parameters
    ----------
    result
        Of a filter or of any smoother.
    component : int, str or callable
        A coordinate's number, one of the model's `state_names`, or a function from particles
        (N, d), on the backend, to one number for each.
    levels : sequence of float
        The probability inside each band. With none, and no function, it needs no history.
    truth, data : array_like, shape (T,) or (T, k), optional
        Drawn as a line and as dots. Of several columns, number `component` is taken, so a
        function needs a single column.
    label : str
        Names the mean in the legend, to tell results apart on shared axes.
    ax : matplotlib axes, optional
    """
    _require("result", result, Marginals, "a filter or a smoother")
    column = None if callable(component) else _component(result, component)
    extras = [
        (name, _column(name, values, column, len(result.mean)), style)
        for name, values, style in (("truth", truth, "k-"), ("data", data, "k."))
        if values is not None
    ]
    if callable(component):
        name = getattr(component, "__name__", "")
        result = image_of(result, component, name if name.isidentifier() else "f(state)")
    component = column or 0
    ax = _axes(ax)
    times = _times(ax, clouds_of(result).labels, len(result.mean))
    _draw_bands(ax, times, result, component, levels, label)
    for name, values, style in extras:
        ax.plot(times, values, style, linewidth=0.8, markersize=3, alpha=0.6, label=name)
    return _finished(ax, clouds_of(result).labels, _title(result, "state", component))


def paths(
    result: Paths, component: int | str = 0, *, n_paths: int = 30, ax: "Axes | None" = None
) -> "Axes":
    """Draw `n_paths` of the sampled paths of one component, chosen by weight, and their mean."""
    _require("result", result, Paths, "sample_paths or smooth_forward")
    component, backend = _component(result, component), result.backend
    n_paths = min(_arguments.integer("n_paths", n_paths), clouds_of(result).size)
    with activated(backend):
        ticks = backend.kernels.strata(n_paths, None, False, result.weights)
        chosen = backend.kernels.inverse_cdf(result.weights, ticks)
    lines = clouds_of(result).collect(
        lambda cloud: backend.xp.take(cloud.particles[:, component], chosen)
    )
    ax = _axes(ax)
    times = _times(ax, clouds_of(result).labels, len(lines))
    (mean,) = ax.plot(times, result.mean[:, component], linewidth=2, zorder=3, label="mean")
    drawn = ax.plot(times, lines, color=mean.get_color(), alpha=0.25, linewidth=0.6)
    drawn[0].set_label(f"{n_paths} paths")
    return _finished(ax, clouds_of(result).labels, _title(result, "state", component))


def ess(run: WeightedClouds, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the effective sample size of a filter or a marginal smoother at each step."""
    _require("run", run, WeightedClouds, "a filter or a marginal smoother")
    ax = _axes(ax)
    ax.plot(_times(ax, clouds_of(run).labels, len(run.ess)), run.ess, linewidth=1, **_named(label))
    ax.set_ylim(0, max(1.05 * clouds_of(run).size, ax.get_ylim()[1] if len(ax.lines) > 1 else 0))
    return _finished(ax, clouds_of(run).labels, f"effective sample size, of {clouds_of(run).size}")


def forecast(
    result: Forecast,
    component: int | str = 0,
    *,
    of: str = "observations",
    levels: Any = _LEVELS,
    data: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a forecast of the "observations" or the "states", with central bands.

    `data` holds the rows that come just before it, such as the end of `y`. The other
    arguments are as in `states`.
    """
    _require("result", result, Forecast, "forecast")
    half: WeightedClouds = getattr(result, _arguments.choice("of", of, ("observations", "states")))
    component, labels = _component(half, component), clouds_of(half).labels
    ax = _axes(ax)
    times = _times(ax, labels, len(half.mean))
    if data is not None:
        values, own = (
            _column("data", data, component),
            read_observations(data, check_gaps=False).labels,
        )
        if labels.index is None:
            own = Labels(first=labels.first - len(values))
        elif own.index is None:
            raise ValueError("data must be a pandas object, since the forecast is on y's index")
        ax.plot(
            _times(ax, own, len(values)), values, "k.-", linewidth=0.6, markersize=3, label="data"
        )
    _draw_bands(ax, times, half, component, levels, "forecast")
    return _finished(ax, labels, _title(half, of.removesuffix("s"), component))


def gain(reference_mse: Any, mse: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the gain factor ``reference_mse / mse`` at each step, on a log scale.

    Both have shape (T,). A pandas series gives the time axis.
    """
    errors, labels = read_observations(mse, check_gaps=False)
    reference = _column("reference_mse", reference_mse, 0, len(errors))
    if errors.shape[1] != 1 or not ((errors > 0).all() and (reference > 0).all()):
        raise ValueError("reference_mse and mse must be positive, and of shape (T,)")
    factors, ax = reference / errors[:, 0], _axes(ax)
    ax.semilogy(_times(ax, labels, len(factors)), factors, linewidth=0.8)
    ax.axhline(1, color="0.5", linewidth=0.8)
    median = float(np.median(factors))
    ax.axhline(median, color="k", linestyle="--", linewidth=0.8, label=f"median {median:.3g}")
    return _finished(ax, labels, "gain factor")


def profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a profile likelihood near its top, and shade its interval."""
    _require("profile", profile, Profile, "a fit's method profile")
    heights, ax = profile.log_likelihoods, _axes(ax)
    shown = np.flatnonzero(heights > heights.max() - 10)
    values = profile.values[shown]
    ax.plot(values, heights[shown], "o-", markersize=3)
    ends = np.clip(profile.interval, values[0], values[-1])
    ax.axvspan(*ends, alpha=0.2, label=f"{100 * profile.level:g}% interval")
    ax.set_xlabel(profile.name, parse_math=False)
    ax.set_ylabel("profile log-likelihood")
    ax.legend()
    return ax


def checks(
    predictions: Predictions,
    component: int = 0,
    *,
    levels: Any = _LEVELS,
    figure: "Figure | None" = None,
) -> "Figure":
    """Show whether the model fits one `component` of the observations, in three panels.

    They are the data within their one-step bands, the residuals' quantiles against the normal
    law's, and the autocorrelations of the residuals and of their squares. Under the true model,
    each point of the last two lies in its grey band with a chance of about 95%.
    """
    _require("predictions", predictions, Predictions, "sx.predictions")
    half = predictions.observations
    component = _component(half, component)
    residuals = predictions.residuals[:, component]
    if np.isfinite(residuals).sum() < 3:
        raise ValueError(f"component {component} of y must have at least 3 observed values")
    figure = _figure(6.5) if figure is None else figure
    panels = figure.subplot_mosaic([["data", "data"], ["quantiles", "lags"]])
    ax, labels = panels["data"], clouds_of(half).labels
    times = _times(ax, labels, len(residuals))
    _draw_bands(ax, times, half, component, levels, "predicted mean")
    ax.plot(times, predictions.y[:, component], "k.", markersize=3, alpha=0.6, label="data")
    _finished(ax, labels, f"observation {component}")
    _draw_quantiles(panels["quantiles"], np.sort(residuals[np.isfinite(residuals)]))
    _draw_autocorrelations(panels["lags"], residuals)
    return figure


def _draw_quantiles(ax: "Axes", ascending: NDArray[Any]) -> None:
    ranks = np.arange(1, len(ascending) + 1)  # a uniform's order statistics have beta laws
    levels = scipy.special.betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]])
    low, middle, high = scipy.special.ndtri(levels)
    ax.fill_between(middle, low, high, **_BAND)
    ax.plot(middle, ascending, ".", markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _draw_autocorrelations(ax: "Axes", residuals: NDArray[Any]) -> None:
    is_seen = np.isfinite(residuals)
    lags = np.arange(1, min(len(residuals) // 4 + 1, _MOST_LAGS) + 1)
    n_pairs = np.array([np.sum(is_seen[lag:] & is_seen[:-lag]) for lag in lags])
    lags, n_pairs = lags[n_pairs > 0], n_pairs[n_pairs > 0]
    ax.fill_between(lags, -1.96 / np.sqrt(n_pairs), 1.96 / np.sqrt(n_pairs), **_BAND)
    for name, values, style in (("residuals", residuals, "o"), ("squares", residuals**2, "x")):
        gaps = np.nan_to_num(values - np.nanmean(values))
        covariances = np.array([gaps[lag:] @ gaps[:-lag] for lag in lags]) / n_pairs
        ax.plot(lags, covariances / (np.nanvar(values) or np.nan), style, markersize=4, label=name)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.margins(y=0.2)  # room for the legend
    ax.legend(ncols=2, fontsize="small", loc="upper right")


def _axes(ax: "Axes | None") -> "Axes":
    return _figure(3.5).subplots() if ax is None else ax


def _figure(height: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("sqmc_xp.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.figure(figsize=(9, height), layout="constrained")


def _draw_bands(
    ax: "Axes", times: Any, result: Marginals, component: int, levels: Any, label: str
) -> None:
    inside = np.array([_arguments.fraction("levels", level) for level in np.ravel(levels)])
    (line,) = ax.plot(times, result.mean[:, component], **_named(label))
    if inside.size:
        bounds = result.quantile(np.concatenate([1 - inside, 1 + inside]) / 2)[..., component]
        for level, low, high in zip(inside, *np.split(bounds, 2), strict=True):
            shade = {"color": line.get_color(), "alpha": 0.4 - 0.25 * level, "linewidth": 0}
            ax.fill_between(times, low, high, label=f"{100 * level:g}%", **shade)


def _finished(ax: "Axes", labels: Labels, ylabel: str) -> "Axes":
    """Label the axes, and make the legend. Users' names and labels are shown as they are."""
    times, axis = labels.times(), cast(Any, ax.xaxis)
    name = "t" if times is None else "" if labels.index.name is None else str(labels.index.name)
    if times is not None and times.dtype.kind == "m":
        name = f"{name} ({axis.get_units()})" if name else axis.get_units()
    ax.set_xlabel(name, parse_math="$" not in name)
    ax.set_ylabel(ylabel, parse_math=False)
    usual = ax.get_legend_handles_labels()[0]  # leaves out a label that starts with an underscore
    own = [line for line in ax.lines if line.get_gid() == _NAMED_BY_USER]
    if handles := [line for line in own if line not in usual] + usual:
        names = [str(handle.get_label()) for handle in handles]
        style: Any = {"ncols": min(len(names), 5), "fontsize": "small", "framealpha": 0.7}
        for handle, text in zip(
            handles, ax.legend(handles, names, loc="best", **style).texts, strict=False
        ):
            text.set_parse_math(handle not in own)
    return ax


def _named(label: str | None) -> dict[str, Any]:
    return {"label": label, "gid": _NAMED_BY_USER} if label and label != "_nolegend_" else {}


def _times(ax: "Axes", labels: Labels, n_steps: int) -> Any:
    if (times := labels.times()) is None:
        return np.arange(labels.first, labels.first + n_steps)
    if times.dtype.kind != "m":
        return times
    # matplotlib has no axis for durations. The first curve chooses a unit for all.
    seconds = times.total_seconds()
    if (unit := cast(Any, ax.xaxis).get_units()) not in _SECONDS:
        fitting = (name for name, size in _SECONDS.items() if np.abs(seconds).max() >= 2 * size)
        ax.xaxis.set_units(unit := next(fitting, "seconds"))
    return seconds / _SECONDS[unit]


def _require(name: str, value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be the result of {source}, got {type(value).__name__}")


def _title(result: Marginals, kind: str, component: int) -> str:
    names = clouds_of(result).labels.names
    return names[component] if names else f"{kind} {component}"


def _component(result: Marginals, component: int | str) -> int:
    if isinstance(component, str):
        if not (names := clouds_of(result).labels.names):
            raise TypeError("component must be an integer, unless the model has state_names")
        return names.index(_arguments.choice("component", component, names))
    return _arguments.integer("component", component, least=0, most=result.mean.shape[1] - 1)


def _column(
    name: str, values: Any, component: int | None, n_rows: int | None = None
) -> NDArray[Any]:
    """Return a table's only column, or else the one of that number."""
    table = read_observations(values, check_gaps=False).values
    column = 0 if table.shape[1] == 1 else component
    if n_rows not in (None, len(table)) or column is None or column >= table.shape[1]:
        rows = "" if n_rows is None else f"{n_rows} rows and "
        wanted = "one column" if component is None else f"a column {component}"
        raise ValueError(f"{name} must have {rows}{wanted}, got shape {table.shape}")
    return table[:, column]
