"""What every layer uses: errors, precision, compiled programs, arrays and numerics."""
