"""Shapes and domains: inside tests, distances, normals and sampling."""
