"""The paper's estimator, written once for all geometries."""
