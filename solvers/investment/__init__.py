"""When to invest, if innovations keep cutting the cost (Nunes, Oliveira and Pimentel, 2019)."""

from solvers.investment.declaration import investment

__all__ = ["investment"]
