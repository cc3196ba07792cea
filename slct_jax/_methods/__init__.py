"""Every method behind one call. A new one is a file here and a line in `registry`."""
