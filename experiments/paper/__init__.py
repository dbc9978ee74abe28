"""The paper's experiments, and others on convex problems."""
