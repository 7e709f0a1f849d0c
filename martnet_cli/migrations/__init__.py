"""Stored runs of earlier formats, read as today's. Nothing else in the package knows of those."""
