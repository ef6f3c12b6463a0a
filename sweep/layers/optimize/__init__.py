"""`[optimize]`: at each point, the parameters that are best, or at which targets are met.

`layer` reads the table, and `solving` runs the searches of a group of points in step. A search is
in `minimization`, in `roots` for one target, or in `calibration` for several.
"""
