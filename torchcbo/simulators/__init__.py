"""`per_particle`: a simulator of one point, with its workers, its folders and its record."""
