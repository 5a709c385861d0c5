"""pmpc's own CSV tables: a grid's folder, and a table of dispatch."""
