"""Tools for studying plans: the paper's experiments, drawings and exported models."""
