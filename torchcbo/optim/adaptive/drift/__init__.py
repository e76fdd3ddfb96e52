"""The drift: Newton steps on a model of the objective, for as long as its predictions hold."""
