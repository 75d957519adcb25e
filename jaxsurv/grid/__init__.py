"""The time grid: panels, the collapse of rows onto their nodes, and refinement."""
