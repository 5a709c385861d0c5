"""Sizing storage: a search for the least rating, by runs."""
