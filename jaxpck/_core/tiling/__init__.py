"""Large grids from all the data, without paying for every site in every cell.

Within a small square of targets, the covariance with a distant site is smooth, so a polynomial can
stand for it. `layout` defines the terms, `plan` chooses the shapes, and `forms` does the kriging.
"""
