"""What every layer uses: errors, checks of arguments, printing and small numerics."""
