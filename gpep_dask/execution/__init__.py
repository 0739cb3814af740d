"""Clusters, the block runner and progress."""
