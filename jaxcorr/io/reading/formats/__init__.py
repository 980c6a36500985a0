"""A file for each format, and `detect`, which tells them apart."""
