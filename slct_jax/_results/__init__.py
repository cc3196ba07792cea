"""The result of every method, and its way out: a file, a picture, a mesh."""
