"""Ways to draw a Gaussian field. None suits every model, so each measures its own error."""
