"""What users call: the plans for maps and for catalogues, and the functions of one call."""
