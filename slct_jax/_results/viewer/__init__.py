"""A page that shows results in a browser, with no server and no network."""
