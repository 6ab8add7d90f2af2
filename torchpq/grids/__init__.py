"""Shortest paths on images and volumes. `torchpq.shortest_paths` exports the public functions."""
