"""One objective at several fidelities: the cheapest searches, and the others correct its answer."""
