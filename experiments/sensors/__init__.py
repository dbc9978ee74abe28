"""Faulty sensors, simulated and real."""
