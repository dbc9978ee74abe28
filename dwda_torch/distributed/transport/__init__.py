"""Frames of bytes between two ranks, over gloo. Nothing here knows what they mean."""
