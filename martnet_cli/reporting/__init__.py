"""Figures, sweep tables, predictions and exported models."""
