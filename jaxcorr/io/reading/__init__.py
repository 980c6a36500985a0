"""From files to an `Observation`: one module for each format, and what the formats share."""
