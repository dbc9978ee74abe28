"""Keeping rounds in step with the neighbouring ranks, and the messages of a round."""
