"""Random posteriors with exactly known means and sds, each with an ADVI-like fit."""
