"""The built-in solvers. Not public: reach them by name, as in `solver = "investment"`."""
