"""Finding a solver, importing it, and saying what it takes and what code it is."""
