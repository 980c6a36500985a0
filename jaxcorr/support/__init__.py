"""What every layer needs: arrays and their types, pytrees, compiling, limits and safe writing."""
