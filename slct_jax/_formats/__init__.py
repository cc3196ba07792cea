"""Capture files in, one `Capture` out. Each reader only describes its file; `assemble` reads it."""
