"""The methods of Allybokus, Perrot, Leguay, Maggi and Gourdin, "Virtual Function Placement for
Service Chaining with Partial Orders and Anti-Affinity Rules".

Numbers in brackets are those of the paper's equations.
"""
