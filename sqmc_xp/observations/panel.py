"""Several independent series."""

from collections.abc import Mapping
from typing import Any

from sqmc_xp.errors import DataError
from sqmc_xp.observations.reading import Observations, SeveralSeries, read_observations


class Panel(SeveralSeries):
    """Independent series of any lengths, whose log-likelihoods add up.

    Give it as `y` to `log_likelihood`, `log_likelihoods`, `fit`, `pmmh` or `smc2`. The model is
    then one for all the series, or a list or dict with one for each. No model is called past the
    end of its series.

    Parameters
    ----------
    series : list or dict
        Each entry is anything that `particle_filter` takes as `y`. They are copied.
    """

    def __init__(self, series: Any) -> None:
        if not isinstance(series, Mapping | list | tuple):
            raise TypeError(
                f"series must be a list or a dict of series, got {type(series).__name__}. Of a "
                "long table, take dict(list(frame.groupby('unit')['y']))."
            )
        if not series:
            raise DataError("a Panel needs at least one series")
        self._series: dict[Any, Observations] = {}
        for name, y in series.items() if isinstance(series, Mapping) else enumerate(series):
            try:
                self._series[name] = read_observations(y)
            except DataError as error:
                raise DataError(f"series {name!r} of the Panel: {error}") from error

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        lengths = [len(y.values) for y in self._series.values()]
        return f"Panel({len(self)} series of {min(lengths)} to {max(lengths)} steps)"


def names_of(panel: Panel) -> list[Any]:
    return list(panel._series)


def paired(models: Any, panel: Panel) -> list[tuple[Any, Any, Observations]]:
    """Return each series' name, model and data."""
    names = names_of(panel)
    if isinstance(models, Mapping):
        if unmatched := list(models.keys() ^ panel._series.keys()):
            raise ValueError(
                f"the models and the Panel's series must have the same names, but only one of "
                f"them has {unmatched[0]!r}"
            )
        models = [models[name] for name in names]
    elif not isinstance(models, list | tuple):
        models = [models] * len(names)
    elif len(models) != len(names):
        raise ValueError(f"there are {len(models)} models for the Panel's {len(names)} series")
    return list(zip(names, models, panel._series.values(), strict=True))
