"""What a Gibbs swarm's energies say about the objective. `control` asks the four detectors.

They only ever compare energies, so a scaled or shifted objective gets the same decisions.
"""
