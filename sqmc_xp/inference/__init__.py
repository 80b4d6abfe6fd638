"""Error bars and parameter estimation, on top of the filter and the smoothers."""
