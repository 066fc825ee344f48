"""A linear model's flat prior, integrated out at the end (de Jong, 1991).

The filter runs as if the diffuse part δ were known, with a column of the mean for each of its
directions (`augment`). The innovations are then linear in δ, which is estimated from all of them
by least squares (`estimate`), or from those so far for the filter's results (`recursive`).

The exact diffuse filter of `_gaussian.diffuse` fixes δ from the first few observations instead.
That leaves huge variances if they barely tell its directions apart, like a trend and a yearly wave
in daily data. Later steps lose many digits to that, and cannot win them back.

Either way, diffuse states are held still until the first observation (`hold`).
"""
