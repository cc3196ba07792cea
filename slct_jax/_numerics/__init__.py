"""Pure array functions that know nothing of captures: maps, differences and projections."""
