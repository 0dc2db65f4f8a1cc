"""Distant sites as the means of groups, which grow with their distance (Barnes and Hut 1986)."""
