"""`per_particle(record=)`: the file, which calls it answers, and whose simulator it is."""
