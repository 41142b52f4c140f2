"""Periodic meshes."""
