"""Convex sets with exact, batched projections."""

from .ball import Ball
from .base import ConvexSet
from .box import Box
from .box_section import BoxSection
from .polyhedron import Polyhedron
from .product import Product
from .projection import Domain, Projection, as_set
from .simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "BoxSection",
    "ConvexSet",
    "Domain",
    "Polyhedron",
    "Product",
    "Projection",
    "Simplex",
    "as_set",
]
