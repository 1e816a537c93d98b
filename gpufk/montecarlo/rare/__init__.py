"""Small probabilities by splitting. A path is a function of normal numbers, and chains move those within each level.

job → sampler → replicas, levels → chains → target
"""
