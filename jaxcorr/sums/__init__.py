"""The engines that sum over pairs."""
