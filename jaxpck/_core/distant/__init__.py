"""Distant sites as the means of groups, which grow with their distance (Barnes and Hut 1986).

The targets are split into *tiles* (`tiles`), and the data's distinct locations, or *places*, into a
k-d tree (`tree`). A tile is kriged from a *cut* through that tree: single places nearby, and the
means of ever larger nodes farther off (`groups`). Each variable of each node in a cut is one
*series* of a Kalman filter.
"""
